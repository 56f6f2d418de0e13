"""Planted models that are hard to recover, crossed with the ways to observe and fit.

The recovery table of the benchmarks runs all of them, and the tests a seeded part.
"""

import math
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.special import expit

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
    "negative binomial",
    "gamma",
    "bernoulli",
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


def drawn(loss, model, dispersion, rng):
    """Data from the distribution of a loss, given the entries of its model."""
    if loss == "bernoulli":
        return (rng.random(model.shape) < expit(model)).astype(float)
    if loss != "poisson":
        model = model * rng.gamma(1 / dispersion, dispersion, model.shape)
    return model if loss == "gamma" else rng.poisson(model).astype(float)


def _under_likelihood(family, loss, seed, rng):
    (weights, factors), noise = _model(family, loss != "bernoulli", rng)
    clean = full((weights, factors))
    if loss == "bernoulli":
        # An answer says so little that the components must be of more equal sizes,
        # and an offset small enough to leave some of either answer.
        weights = np.sqrt(np.minimum(weights, 1)) * 1.5 * math.sqrt(clean.size)
    else:
        # Each source of noise then has about the norm `noise`.
        weights = weights * clean.mean() * clean.size / noise**2
    mask = rng.random(clean.shape) < 0.7 if seed % 2 else None
    dispersion = (noise / np.linalg.norm(clean)) ** 2
    tensor = drawn(loss, full((weights, factors)), dispersion, rng)
    return Problem(tensor, (weights, factors), {"loss": loss, "mask": mask})


def problem(family, fit, seed):
    rng = np.random.default_rng([zlib.crc32(f"{family} {fit}".encode()), seed])
    if fit in ("poisson", "negative binomial", "gamma", "bernoulli"):
        return _under_likelihood(family, fit.replace(" ", "_"), seed, rng)
    truth, noise = _model(family, False, rng)
    clean = full(truth)
    shape, sigma = clean.shape, noise / math.sqrt(clean.size)
    weights = rng.lognormal(1, 1, shape) if fit == "weighted" else 1.0
    tensor = clean + sigma * rng.normal(size=shape) / np.sqrt(weights)
    mask = rng.random(shape[1:] if fit == "shared mask" else shape) < 0.5
    if fit == "listed":
        return Problem(coo_array(tensor * mask), truth, {"mask": coo_array(mask)})
    if fit == "robust":
        spikes = rng.normal(size=shape) * (rng.random(shape) < 0.03)
        tensor += 10 / math.sqrt(clean.size) * spikes
    if fit == "masked" and seed % 3 == 2:
        # With a quarter missing, the larger of these tensors are imputed.
        mask |= rng.random(shape) < 0.5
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
    """The same without regularization, from the planted model.

    Log-odds keep their ridge, since they may diverge without it.
    """
    ridge = case.options.get("loss") == "bernoulli"
    plain = {"stabilize": ridge, "denoise": False, "random_state": 0}
    return distance(fit, case, init=case.truth, **plain)
