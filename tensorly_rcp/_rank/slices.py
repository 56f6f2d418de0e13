"""The residual and the leverage of each slice, for finding outlying samples."""

from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import to_host
from .._input import budget as memory
from .._input.alignment import check_labels
from .._input.arguments import checks as check
from .._input.source import Source, open_source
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


def slice_diagnostics(
    cp: Any,
    tensor: Any,
    mode: int | str,
    mask: Any = None,
    *,
    max_memory: int | str | None = None,
) -> SliceDiagnostics:
    """Find outlying samples from the residual and the leverage of each slice.

    A slice with a large residual does not follow the model. One with a high leverage
    determines much of a component alone, and so may have a small residual even if it is
    an outlier. The data is read once, and the model's full tensor is never formed.

    Parameters
    ----------
    cp : CPTensor
        A model of `tensor`, fitted with any loss.
    tensor : array-like
        The data, of any kind that `randomized_parafac` reads, but not compressed.
    mode : int or str
        The mode whose slices are compared, usually that of the samples.
    mask : array-like, optional
        True where an entry is observed, or weights, as in `randomized_parafac`.
    max_memory : int or str, optional
        Bound on working memory, as in `randomized_parafac`.

    Returns
    -------
    SliceDiagnostics
        ``residual`` and ``leverage``, with one number per slice. It prints its
        extremes, and `plot.outliers` draws it.

    Examples
    --------
    >>> from tensorly_rcp import datasets, slice_diagnostics
    >>> tensor, cp = datasets.low_rank((20, 15, 10), 3, noise=0.1, random_state=0)
    >>> tensor[7] = tensor[7, ::-1]
    >>> int(slice_diagnostics(cp, tensor, 0).residual.argmax())
    7
    """
    source = open_source(tensor, mask, max_memory)
    weights, matrices = check.model(cp, "cp")
    _check_match(source, cp, weights, matrices)
    labels = source.labels or labels_of(cp)
    mode = mode_index(mode, "mode", labels, len(matrices))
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
    means = np.maximum(squares, 0) / np.where(counts > 0, counts, np.nan)
    label = (copied(labels) or unnamed(len(matrices)))[mode]
    leverage = _leverage(rows[mode].T * ~vanished(cp))
    return SliceDiagnostics(np.sqrt(means) * data.scale, leverage, label)


def _check_match(
    source: Source, cp: Any, weights: np.ndarray, matrices: list[np.ndarray]
) -> None:
    check_labels(source.labels, labels_of(cp), samples=-1)
    shape = tuple(map(len, matrices))
    if shape != source.shape:
        raise ValueError(
            f"tensor has shape {source.shape}, but cp has {shape}; give the tensor "
            "that was fitted, or put the scores from project in place of cp's factor."
        )
    check.same_field([weights, *matrices], "cp", source.dtype)


def _leverage(factor: np.ndarray) -> np.ndarray:
    """The diagonal of A (Aᴴ A)⁺ Aᴴ, whatever the scale of each column."""
    units = factor / (np.abs(factor).max(axis=0) + TINY)
    left, values, _ = np.linalg.svd(units, full_matrices=False)
    kept = values > max(factor.shape) * np.finfo(float).eps * values[0]
    return np.sum(np.abs(left[:, kept]) ** 2, axis=1)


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
