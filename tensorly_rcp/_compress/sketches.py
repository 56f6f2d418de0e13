"""Random test matrices. All are drawn with NumPy, so every backend gets the same."""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg import khatri_rao

SKETCHES = ("gaussian", "uniform", "sobol", "khatri_rao", "columns")


def draw(
    kind: str,
    lengths: Sequence[int],
    width: int,
    rng: np.random.Generator,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Draw `width` test vectors over modes of the given lengths, as rows.

    "columns" picks entries in proportion to `weights`, if they are given.
    """
    size = math.prod(lengths)
    if kind == "uniform":
        return rng.uniform(-1.0, 1.0, (width, size))
    if kind == "sobol":
        return _sobol(size, width, rng)
    if kind == "khatri_rao":
        return khatri_rao([rng.standard_normal((width, n)) for n in lengths])
    if kind == "columns":
        return _selection(np.ones(size) if weights is None else weights, width, rng)
    return rng.standard_normal((width, size))


def _sobol(size: int, width: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(width, rng=rng).random_base2(math.ceil(math.log2(size)))
    # Shuffle the points: in sequence they are nearly orthogonal to smooth data.
    return np.ascontiguousarray(2 * points[rng.permutation(size)].T - 1)


def _selection(weights: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    size, floor = weights.size, 1e-30 * float(weights.max()) or 1.0
    odds = weights.ravel().astype(float) + floor
    picks = rng.choice(size, width, replace=width > size, p=odds / odds.sum())
    vectors = np.zeros((width, size))
    vectors[np.arange(width), picks] = 1.0
    return vectors
