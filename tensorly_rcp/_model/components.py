"""A model's components: how far they cancel, and their free scales and signs."""

from collections.abc import Sequence

import numpy as np

from .._backend import Array, quiet_products, to_host
from .._linalg import TINY


@quiet_products()
def inner_products(weights: Array, factors: Sequence[Array]) -> np.ndarray:
    """The Gram matrix of the components, times a scalar that prevents overflow."""
    grams = np.ones((len(weights), len(weights)))
    for part in (weights, *factors):
        matrix = to_host(part).reshape(-1, len(weights))
        matrix = matrix.astype(np.result_type(matrix, float))
        matrix /= np.abs(matrix).max(initial=0) or 1
        grams = grams * (matrix.conj().T @ matrix)
    return grams


def cancellation(weights: Array, factors: Sequence[Array]) -> float:
    """Σ‖component‖² / ‖model‖²: 1 if they are orthogonal, large if they diverge."""
    grams = inner_products(weights, factors)
    return float(np.trace(grams).real / (abs(grams.sum()) + TINY))


def unit_columns(factor: Array, observed: np.ndarray) -> np.ndarray:
    """The factor in NumPy, with zeros outside the rows `observed` and unit columns."""
    matrix = to_host(factor)
    matrix = matrix.astype(np.result_type(matrix, float)) * observed[:, None]
    return matrix / (np.hypot.reduce(np.abs(matrix), axis=0) + TINY)


def flips(factors: list[np.ndarray], mode: int) -> list[np.ndarray]:
    """Per factor, a sign or phase for each column. Their product over modes is 1."""
    found = [_to_positive_sum(factor) for factor in factors]
    found[mode] = np.prod(found[:mode] + found[mode + 1 :], axis=0).conj()
    return found


def _to_positive_sum(factor: np.ndarray) -> np.ndarray:
    wide = factor.astype(np.result_type(factor, float))
    sums = wide.sum(axis=0)
    # A centred column sums to rounding error, whose sign would differ between runs.
    rounding = np.finfo(np.result_type(factor, np.float32)).eps ** 0.5
    clear = np.abs(sums) > rounding * np.abs(wide).sum(axis=0)
    return np.where(clear, np.sign(sums).conj(), 1)
