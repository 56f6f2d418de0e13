"""Elementwise access to the data and a model, for all losses but least squares."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .._backend import (
    Array,
    cast,
    compiled,
    dtype_name,
    flat_nonzero,
    gather,
    largest,
    most_chunks,
    to_host,
)
from .._linalg import Factors, double
from .base import Operand
from .blocks import Blocked, Partials, Window, block_shape, restrict, windows
from .dense.tensor import Dense, InMemory
from .observed.base import MaskedBlock
from .sparse.indexing import compact
from .sparse.tensor import Sparse
from .streamed.tensor import Streamed

#: The types of block that a kernel can receive. Each has its `values` without a mask.
InMemoryBlock: TypeAlias = Dense | Sparse | MaskedBlock

# Several arrays of this many entries fit in the processor's cache together.
_CACHED = 2**16


class EntryBatch(NamedTuple):
    """Stored entries with the model's values and the weights, in equal shapes."""

    values: Array
    model: Array
    #: None if all weights are 1.
    weights: Array | None

    def weighted(self, entries: Array) -> Array:
        return entries if self.weights is None else entries * self.weights

    def observed(self, entries: Array) -> Array:
        """Set the missing ones among `entries` to zero."""
        return entries if self.weights is None else entries * (self.weights > 0)


#: Maps a batch to its new values. It must be `traceable`.
Rule: TypeAlias = Callable[[EntryBatch], Array]


def weights_of(block: InMemoryBlock) -> Dense | Sparse | None:
    """The weights as a tensor of their own, in the type of the values."""
    if not isinstance(block, MaskedBlock):
        return None
    weights, dtype = block.weights, dtype_name(block.like)
    return weights.with_values([cast(array, dtype) for array in weights.arrays])


def batches(block: InMemoryBlock, factors: Factors) -> list[EntryBatch]:
    values, weights = block.values, weights_of(block)
    model = values.model(factors)
    models = [model] if isinstance(values, Dense) else model
    own = [None] * len(models) if weights is None else weights.arrays
    return list(map(EntryBatch, values.arrays, models, own))


def changed(data: Operand, rule: Rule, factors: Factors, spent: Any = None) -> Operand:
    """Apply `rule` to the stored values and keep the weights; lazily if out of core.

    An earlier result that is no longer needed may be passed as `spent`. Its memory is
    then reused, which avoids the page faults of a new allocation.
    """
    if isinstance(data, Streamed):
        return data.read_with(change=partial(_changed_part, rule, list(factors)))
    assert isinstance(data, InMemoryBlock)
    return _changed(data, rule, factors, spent)


def _changed_part(
    rule: Rule, factors: Factors, block: InMemoryBlock, window: Window
) -> InMemoryBlock:
    return _changed(block, rule, restrict(factors, window))


@np.errstate(over="ignore")
def _changed(
    block: InMemoryBlock, rule: Rule, factors: Factors, spent: Any = None
) -> InMemoryBlock:
    if not isinstance(block, InMemory):
        return block.with_values(_new_values(block, rule, factors))
    out = spent.like if spent else tl.zeros_like(block.like)
    return block.with_values([_new_array(block, rule, factors, out)])


@compiled(elementwise=True)
def _new_values(block: InMemoryBlock, rule: Rule, factors: Factors) -> list[Array]:
    return list(map(rule, batches(block, factors)))


@compiled(elementwise=True)
def _new_array(block: InMemory, rule: Rule, factors: Factors, result: Array) -> Array:
    entries = max(_CACHED, block.size // most_chunks())
    shape = block_shape(block.shape, block.axes, entries)
    for window in windows(block.shape, shape, block.axes):
        (batch,) = batches(block.block(window), restrict(factors, window))
        stored = tuple(window[mode] for mode in block.axes)
        result = tl.index_update(result, stored, batch.observed(rule(batch)))
    return result


class EntryList(NamedTuple):
    """A COO list of observed entries, on the host."""

    coords: tuple[np.ndarray, ...]
    values: np.ndarray
    weights: np.ndarray


def nonzeros(data: Blocked) -> EntryList:
    return _listed(data, _nonzero)


def largest_entries(data: Blocked, count: int) -> EntryList:
    """Up to `count` stored entries, by decreasing magnitude."""
    coords, values, weights = _listed(data, partial(_largest, count))
    kept = np.argsort(-np.abs(values), kind="stable")[:count]
    return EntryList(tuple(c[kept] for c in coords), values[kept], weights[kept])


def drawn(data: Blocked, fraction: float) -> EntryList:
    """Sample about this fraction of the observed entries, with a fixed seed."""
    return _listed(data, partial(_drawn, fraction))


def observed_entries(data: Blocked, most: int) -> EntryList | None:
    """All observed entries, or None if they exceed `most`. Not for a Dask array."""
    left = most

    def pick(values: Array, weights: Array, window: Window) -> np.ndarray:
        nonlocal left
        left -= int(tl.count_nonzero(weights))
        return flat_nonzero(weights) if left >= 0 else np.zeros(0, int)

    entries = _listed(data, pick)
    return entries if left >= 0 else None


def count_observed(data: Blocked) -> float:
    if not data.has_missing:
        return data.size
    return float(data.sum_blocks(_observed, "count")[0])


def _observed(block: MaskedBlock, window: Window) -> Partials:
    return [(sum(map(tl.count_nonzero, block.weights.arrays)), ())]


def _nonzero(values: Array, weights: Array, window: Window) -> np.ndarray:
    return flat_nonzero(values)


def _largest(count: int, values: Array, weights: Array, window: Window) -> np.ndarray:
    return to_host(largest(abs(values), min(count, len(values))))


def _drawn(
    fraction: float, values: Array, weights: Array, window: Window
) -> np.ndarray:
    rng, size = np.random.default_rng([part.start for part in window]), len(values)
    count = math.floor(min(fraction, 1) * size + rng.random())
    return np.arange(size) if count == size else np.sort(rng.choice(size, count, False))


def _listed(data: Blocked, pick: Callable[..., np.ndarray]) -> EntryList:
    *indices, values, weights = data.sum_blocks(partial(_picked, pick), "gather")
    return EntryList(tuple(map(compact, indices, data.shape)), values, weights)


def _picked(
    pick: Callable[..., np.ndarray], block: InMemoryBlock, window: Window
) -> Partials:
    """The COO columns of the observed entries among those that `pick` selects."""
    values = block.values.flat()
    weights = block.weights.flat() if isinstance(block, MaskedBlock) else None
    picks = pick(values, weights, window)
    kept = np.ones(len(picks)) if weights is None else gather(weights, picks)
    picks, kept = picks[kept > 0], kept[kept > 0]
    coords = block.values.positions(picks)
    columns = [index.astype(int) + part.start for index, part in zip(coords, window)]
    columns += [double(gather(values, picks)), kept.astype(float)]
    return [(column, None) for column in columns]
