"""A model's components: how far they cancel, and their free scales and signs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, quiet_products, to_host
from .._linalg import TINY
from .._solvers.loop import EXACT
from .noise_level import noise_of, typical_weight_of

# The ridge leaves a component that it has removed at far less than this fraction of the
# residual, and one that fits only noise has far more.
_NEGLIGIBLE = 1e-6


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


def column_norms(factor: Array) -> np.ndarray:
    """In double precision, and without squares that could overflow."""
    matrix = np.abs(to_host(factor)).astype(float)
    return np.hypot.reduce(matrix.reshape(len(matrix), -1), axis=0)


def component_norms(cp: Any) -> np.ndarray:
    weights, factors, *_ = cp
    norms = np.prod([column_norms(factor) for factor in factors], axis=0)
    return norms if weights is None else norms * np.abs(to_host(weights))


def vanished(cp: Any) -> np.ndarray:
    """True for each component that a prior or a penalty has shrunk to nothing.

    Its vectors still have directions, but those are arbitrary.
    """
    norms = component_norms(cp)
    error = getattr(getattr(cp, "report", None), "relative_error", 0.0)
    if abs(error - 1) < EXACT:
        return np.ones(len(norms), bool)
    # No component that a prior keeps is as small as the noise in a single entry.
    noise = (noise_of(cp) or 0.0) / typical_weight_of(cp) ** 0.5
    return norms <= max(noise, norms.max() * max(EXACT, _NEGLIGIBLE * min(error, 1)))


def unit_columns(factor: Array, observed: np.ndarray) -> np.ndarray:
    """The factor in NumPy, with zeros outside the rows `observed` and unit columns."""
    matrix = to_host(factor)
    matrix = matrix.astype(np.result_type(matrix, float)) * observed[:, None]
    return matrix / (np.hypot.reduce(np.abs(matrix), axis=0) + TINY)


def scaled_to(
    weights: Array, factors: Sequence[Array], mode: int, norm: str
) -> list[np.ndarray]:
    """The factors in NumPy, with the weights and the others' sizes moved to `mode`."""
    matrices = [to_host(factor) for factor in factors]
    matrices = [matrix.astype(np.result_type(matrix, float)) for matrix in matrices]
    scale = to_host(weights)
    for other, matrix in enumerate(matrices):
        if other != mode:
            peaks = matrix[np.abs(matrix).argmax(axis=0), np.arange(len(scale))]
            sizes = peaks if norm == "max" else column_norms(matrix)
            matrices[other] = matrix / np.where(sizes == 0, 1, sizes)
            scale = scale * sizes
    matrices[mode] = matrices[mode] * scale
    return matrices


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
