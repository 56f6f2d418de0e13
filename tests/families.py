"""Planted models that are hard to recover, crossed with the ways to observe and fit.

The recovery table of the benchmarks runs all of them, and the tests a seeded part.
"""

import math
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from tests.helpers import full

#: A fit has lost a component if it is this many times further from the clean tensor
#: than a fit that starts from the truth.
LOST = 1.5
FAMILIES = ("graded", "offset", "collinear", "many modes")
FITS = (
    "complete",
    "denoised",
    "masked",
    "shared mask",
    "weighted",
    "listed",
    "robust",
    "poisson",
)
# Per order, the range of the modes' lengths.
_LENGTHS = {3: (25, 50), 4: (10, 18), 5: (7, 11), 6: (5, 8)}


class Problem(NamedTuple):
    tensor: object
    truth: tuple
    options: dict


def _factors(shape, rank, cosine, positive, rng):
    """Unit columns, which are at about this cosine unless they are positive."""
    if positive:
        factors = [rng.gamma(0.7, size=(n, rank)) + 0.02 for n in shape]
        factors = [f + cosine * rng.gamma(0.7, size=(len(f), 1)) for f in factors]
    else:
        mixing = np.linalg.cholesky((1 - cosine) * np.eye(rank) + cosine).T
        factors = [np.linalg.qr(rng.normal(size=(n, rank)))[0] @ mixing for n in shape]
    return [factor / np.linalg.norm(factor, axis=0) for factor in factors]


def _model(family, positive, rng):
    """A model, and the norm of a noise under which all of it can be found."""
    order = {"offset": rng.integers(3, 6), "many modes": rng.integers(4, 7)}
    order = int(order.get(family, 3))
    shape, rank = rng.integers(*_LENGTHS[order], order), int(rng.integers(3, 6))
    cosine = rng.choice([0.9, 0.95, 0.99]) if family == "collinear" else 0.0
    factors = _factors(shape, rank, cosine, positive, rng)
    weights = np.geomspace(1, 0.5 if family in ("offset", "collinear") else 0.05, rank)
    noise = 0.1 * (1 - cosine)
    if family == "offset":
        # Counts hide a signal whose rate is below the square root of the offset.
        size = 10 ** rng.uniform(*((0.5, 1.5) if positive else (2, 5)))
        weights = np.append(size, weights)
        factors = [np.c_[np.full(len(f), len(f) ** -0.5), f] for f in factors]
    return (weights, factors), noise


def problem(family, fit, seed):
    rng = np.random.default_rng([zlib.crc32(f"{family} {fit}".encode()), seed])
    truth, noise = _model(family, fit == "poisson", rng)
    clean = full(truth)
    shape, sigma = clean.shape, noise / math.sqrt(clean.size)
    if fit == "poisson":
        scale = clean.mean() / sigma**2
        truth = scale * truth[0], truth[1]
        mask = rng.random(shape) < 0.7 if seed % 2 else None
        options = {"loss": "poisson", "mask": mask}
        return Problem(rng.poisson(scale * clean).astype(float), truth, options)
    weights = rng.lognormal(1, 1, shape) if fit == "weighted" else 1.0
    tensor = clean + sigma * rng.normal(size=shape) / np.sqrt(weights)
    mask = rng.random(shape[1:] if fit == "shared mask" else shape) < 0.5
    if fit == "listed":
        return Problem(coo_array(tensor * mask), truth, {"mask": coo_array(mask)})
    if fit == "robust":
        spikes = rng.normal(size=shape) * (rng.random(shape) < 0.03)
        tensor += 10 / math.sqrt(clean.size) * spikes
    options = {
        "complete": {},
        "denoised": {"denoise": True},
        "masked": {"mask": mask},
        "shared mask": {"mask": mask | (rng.random(mask.shape) < 0.4)},
        "weighted": {"mask": weights},
        "robust": {"loss": "robust", "mask": mask if seed % 2 else None},
    }
    return Problem(tensor, truth, options[fit])


def distance(fit, case, **options):
    """The distance from the clean tensor of the model that `fit` finds."""
    with warnings.catch_warnings(action="ignore"):
        cp = fit(case.tensor, len(case.truth[0]), **case.options | options)
    return float(np.linalg.norm(full(cp) - full(case.truth)))


def from_truth(fit, case):
    """The same without regularization, from the planted model."""
    plain = {"stabilize": False, "denoise": False, "random_state": 0}
    return distance(fit, case, init=case.truth, **plain)
