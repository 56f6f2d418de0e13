"""Random test matrices. All are drawn with NumPy, so every backend gets the same."""

import math
from collections.abc import Sequence

import numpy as np

SKETCHES = ("gaussian", "uniform", "sobol", "khatri_rao", "columns")


def draw(
    kind: str, lengths: Sequence[int], width: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw `width` test vectors over modes of the given lengths, one vector a row."""
    size = math.prod(lengths)
    if kind == "uniform":
        return rng.uniform(-1.0, 1.0, (width, size))
    if kind == "sobol":
        return _sobol(size, width, rng)
    if kind == "khatri_rao":
        return _khatri_rao(lengths, width, rng)
    if kind == "columns":
        return _selection(size, width, rng)
    return rng.standard_normal((width, size))


def _sobol(size: int, width: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(width, rng=rng).random_base2(math.ceil(math.log2(size)))
    # In their own order the points are built to average smooth data to zero.
    return np.ascontiguousarray(2 * points[rng.permutation(size)].T - 1)


def _khatri_rao(
    lengths: Sequence[int], width: int, rng: np.random.Generator
) -> np.ndarray:
    vectors = np.ones((width, 1))
    for length in lengths:
        outer = vectors[:, :, None] * rng.standard_normal((width, 1, length))
        vectors = outer.reshape(width, -1)
    return vectors


def _selection(size: int, width: int, rng: np.random.Generator) -> np.ndarray:
    vectors = np.zeros((width, size))
    vectors[np.arange(width), rng.choice(size, width, replace=width > size)] = 1.0
    return vectors
