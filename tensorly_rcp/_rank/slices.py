"""The residual and the leverage of each slice, for finding outlying samples."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import to_host
from .._input import budget as memory
from .._input.alignment import check_labels, same_coordinate
from .._input.arguments import checks as check
from .._input.source import Source
from .._linalg import TINY, Factors, constant, gram, gram_product
from .._model.components import vanished
from .._model.labels import copied, labels_of, unnamed
from .._model.modes import mode_index
from .._operands.blocks import Partials, Window, restrict
from .._operands.dense.tensor import Dense
from .._operands.entrywise import InMemoryBlock, batches
from .._operands.observed.mask_stats import check_observed, slice_counts
from .._operands.sparse.tensor import Sparse
from ..result import SliceDiagnostics
from . import limits

# The median residual of the fitted samples is below this multiple of the fit's.
_SUSPECT = 1.05


def diagnose(
    cp: Any, source: Source, mode: Any, score: Callable[[], np.ndarray]
) -> SliceDiagnostics:
    """The diagnostics of fitted samples or of new ones, whose scores `score` finds."""
    weights, matrices = check.model(cp, "cp")
    mode = mode_index(mode, "mode", source.labels or labels_of(cp), len(matrices))
    check.same_field([weights, *matrices], "cp", source.dtype)
    fitted, usual = matrices[mode], limits.fitted_residual(cp)
    residuals = partial(_residuals, source, weights, matrices, mode)
    new = _are_new(source, cp, matrices, mode)
    scores = score() if new else fitted
    residual = residuals(scores)
    # As many new samples as were fitted show only by the large residuals of most.
    suspect = not new and usual and np.nanmedian(residual) > _SUSPECT * usual
    if suspect and _unrelated(own := score(), fitted):
        new, scores, residual = True, own, residuals(own)
    leverage, rank = _leverage(fitted * ~vanished(cp), scores)
    label = (copied(source.labels or labels_of(cp)) or unnamed(len(matrices)))[mode]
    limit = limits.NEW_RESIDUAL * usual * new or limits.residual_limit(residual)
    return SliceDiagnostics(
        residual,
        leverage,
        label._replace(values=None) if new and not source.labels else label,
        max(limit, limits.rounding(cp, math.prod(map(len, matrices)))),
        limits.leverage_limit(len(fitted), rank, new),
    )


def _are_new(source: Source, cp: Any, matrices: list[np.ndarray], mode: int) -> bool:
    """Whether the samples' number or labels differ. No other mode may."""
    labels, shape = labels_of(cp), tuple(map(len, matrices))
    check_labels(source.labels, labels, samples=mode)
    if (
        *shape[:mode],
        *source.shape[mode : mode + 1],
        *shape[mode + 1 :],
    ) != source.shape:
        raise ValueError(
            f"tensor has shape {source.shape}, but cp has {shape}; only mode {mode} "
            "may differ, and it must be kept even for one sample."
        )
    if shape != source.shape or not (labels and source.labels):
        return shape != source.shape
    given, known = source.labels[mode].values, labels[mode].values
    return not (given is None or known is None or same_coordinate(given, known))


def _unrelated(scores: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether most scores are no closer to their own fitted row than to the others.

    The distance from another row is about √2 times that from the mean, and the distance
    from a sample's own row far less.
    """
    references = fitted, fitted.mean(axis=0)
    own, mean = (np.median(np.abs(scores - each), axis=0) for each in references)
    return bool(np.median(own / (mean + TINY)) > 0.5)


def _residuals(
    source: Source,
    weights: np.ndarray,
    matrices: list[np.ndarray],
    mode: int,
    scores: np.ndarray,
) -> np.ndarray:
    """Each slice's root mean square of data minus model, from one pass."""
    matrices = [*matrices[:mode], scores, *matrices[mode + 1 :]]
    wide = np.result_type(source.dtype, float)
    rows = [np.array(matrix.T, wide, order="C") for matrix in matrices]
    rows[mode - 1] *= weights[:, None]
    resident = (4 * len(weights) + 6) * sum(source.shape) * source.itemsize
    with _backend.use(source.backend):
        data = source.load(memory.MemoryEstimate(resident, len(weights)), once=True)
        factors = [constant(row, data.like) for row in rows]
        # The scale of streamed data would take a pass to find, but each block has it.
        kernel = partial(_sums, factors, mode, None if data.streams else data.scale)
        squares, counts = data.sum_blocks(kernel, "residuals")
    check_observed({mode: counts})
    means = np.maximum(squares.real, 0) / np.where(counts.real > 0, counts.real, np.nan)
    return np.sqrt(means) * data.scale


@_backend.quiet_products()
def _leverage(fitted: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, int]:
    """The diagonal of S (Aᴴ A)⁺ Sᴴ, whatever the scale of each column, and A's rank."""
    sizes = np.abs(fitted).max(axis=0).astype(float)
    sizes[sizes == 0] = np.inf
    _, values, right = np.linalg.svd(fitted / sizes, full_matrices=False)
    kept = values > max(fitted.shape) * np.finfo(float).eps * values[0]
    whitened = (scores / sizes) @ right[kept].conj().T / values[kept]
    return np.sum(np.abs(whitened) ** 2, axis=1), int(kept.sum())


def _sums(
    factors: Factors,
    mode: int,
    scale: float | None,
    block: InMemoryBlock,
    window: Window,
) -> Partials:
    """Per slice, the weighted sum of squared residuals, and the sum of the weights."""
    unit = (scale or block.scale) ** (1 / len(factors))
    own = [factor / unit for factor in restrict(factors, window)]
    offset, length = (window[mode].start,), block.shape[mode]
    squares = _squared_residuals(block.in_double(), own, mode)
    if isinstance(block, Dense | Sparse):
        return [(squares, offset), (np.full(length, block.size / length), offset)]
    return [(squares, offset), slice_counts(block, window, mode)]


def _squared_residuals(block: InMemoryBlock, factors: Factors, mode: int) -> Any:
    parts, values = batches(block, factors), block.values
    squares = [part.weighted(tl.abs(part.values - part.model) ** 2) for part in parts]
    if isinstance(values, Dense):
        others = tuple(axis for axis, own in enumerate(block.axes) if own != mode)
        return tl.sum(squares[0], axis=others)
    if block.has_missing:
        return _by_slice(values.with_values(squares), mode)
    # At unstored entries the residual is the model. So take the model's sum of squares
    # over all entries, and subtract its part at the stored ones.
    within = [whole - tl.abs(part.model) ** 2 for whole, part in zip(squares, parts)]
    row, products = factors[mode], gram_product(list(map(gram, factors)), without=mode)
    model = tl.sum(row.conj() * tl.matmul(products, row), axis=0).real
    return _by_slice(values.with_values(within), mode) + to_host(model)


def _by_slice(tensor: Sparse, mode: int) -> np.ndarray:
    coords, values = tensor.entries()
    return np.bincount(coords[mode], values.real, tensor.shape[mode]).astype(float)
