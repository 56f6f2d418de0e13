import functools

import numpy as np

from tensorly_rcp import randomized_parafac2
from tests.helpers import wide
from tests.parafac2 import ragged

RANK = 3


def small(seed=0, noise=0.05, count=8, rows=(10, 16), columns=20, **keywords):
    return ragged.planted(count, rows, columns, RANK, seed, noise, **keywords)


def fit(slices, rank=RANK, **keywords):
    return randomized_parafac2(slices, rank, **{"random_state": 0} | keywords)


@functools.cache
def fitted():
    return fit(small().slices)


def gaps(slices, hidden=0.3, seed=0):
    """The slices with NaN at random entries, and their mask."""
    rng = np.random.default_rng(seed)
    mask = [rng.random(x.shape) >= hidden for x in slices]
    return [np.where(m, x, np.nan) for m, x in zip(mask, slices)], mask


def rebuilt(model):
    weights, (a, h, c), projections = model
    a, h, c = wide(a) * wide(weights), wide(h), wide(c)
    return [wide(p) @ h * row @ c.T for p, row in zip(projections, a)]


def error(slices, model, mask=None):
    where = True if mask is None else np.concatenate(mask)
    data = np.where(where, np.concatenate(slices), 0)
    left = data - np.concatenate(rebuilt(model)) * where
    return np.linalg.norm(left) / np.linalg.norm(data)


def assert_same(first, second, atol=1e-8):
    parts = [[m.weights, *m.factors, *m.projections] for m in (first, second)]
    for one, other in zip(*parts, strict=True):
        np.testing.assert_allclose(wide(one), wide(other), rtol=0, atol=atol)
