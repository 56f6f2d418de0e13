"""COO operands, of a sparse tensor or of a dense one with few observed entries."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._backend import Array, dtype_name, most_chunks
from ..._operands.blocks import Blocked
from ..._operands.entrywise import observed_entries
from ..._operands.observed.dense import Masked
from ..._operands.observed.sparse import SparseMasked
from ..._operands.scaling import check_weights, peak_norm, scale_for
from ..._operands.sparse.indexing import Coords
from ..._operands.sparse.tensor import Sparse, Workspace
from ..._operands.streamed.tensor import Streamed
from .. import budget as memory
from ..masks import Observations

# Stored entries are processed in chunks. This is the size of one chunk's partial
# product, a few of which fit the processor's cache together.
_CHUNK = 2**18
# With fewer entries than this in a chunk, Python's overhead dominates.
_LEAST_CHUNK = 512
# Without a budget, this many numbers may be cached from one mode's MTTKRP for the next,
# or this many per entry, which is about what sorting the entries took.
_SPARE, _SPARE_PER_ENTRY = 2**24, 16
# Chunk-sized arrays that exist at once, per mode.
_CHUNK_COPIES = 2
# A pass over this many zeros, block by block, takes minutes.
_MOST_ZEROS = 10**10


def stays_sparse(data: Observations) -> bool:
    """Whether the fit can work on a COO list, without visiting unstored zeros."""
    listed = not data.masks or any(mask.lists(data.tensor) for mask in data.masks)
    return data.tensor.is_sparse and listed


def check_zeros_can_be_read(data: Observations) -> None:
    """Refuse a huge sparse tensor whose mask would require visiting all its zeros."""
    size = math.prod(data.shape)
    mask_size = max((mask.dense_size for mask in data.masks), default=0)
    if data.tensor.is_sparse and size > max(mask_size, _MOST_ZEROS):
        raise ValueError(
            f"tensor is sparse, and masking some of its {size:.3g} entries (with mask "
            "or held_out) would mean visiting all; list the observed ones in a sparse "
            "mask of its shape, whose fill value is False."
        )


def workspace_for(
    shape: Sequence[int], stored: int, needs: memory.MemoryEstimate, numbers: int | None
) -> Workspace:
    """Choose the chunk and cache sizes, for at most `numbers` beside the entries."""
    chunk = max(_CHUNK // needs.width, _LEAST_CHUNK, -(-stored // most_chunks()))
    if numbers is None:
        return Workspace(chunk, max(_SPARE, _SPARE_PER_ENTRY * stored))
    most = numbers // 2 // (_CHUNK_COPIES * len(shape) * needs.width)
    return Workspace(max(min(chunk, most), 1), numbers // 4)


def load(
    data: Observations, needs: memory.MemoryEstimate, budget: int | None
) -> Sparse | SparseMasked:
    """The operand for a sparse tensor in memory, checked and scaled to a safe range."""
    coords, values, weights = observations(data, [0] * len(data.shape))
    numbers, itemsize = None, values.itemsize
    needs = memory.with_entries(
        needs, len(values), len(coords), itemsize, bool(data.masks)
    )
    memory.check_machine(needs)
    if budget is not None:
        memory.check_budget(needs, budget, itemsize)
        numbers = (budget - needs.resident) // itemsize
    workspace = workspace_for(data.shape, len(values), needs, numbers)
    norm = peak_norm(values)
    scale = scale_for(norm, values)
    operand = operand_of(
        coords, values, weights, data.shape, scale, workspace, data.like
    )
    with np.errstate(all="ignore"):
        check_weights(operand.energy, norm / scale, values)
    return operand


def operand_of(
    coords: Coords,
    values: np.ndarray,
    weights: np.ndarray | None,
    shape: tuple[int, ...],
    scale: float,
    workspace: Workspace,
    like: Array,
) -> Sparse | SparseMasked:
    if scale != 1:
        # In two steps, because the reciprocal of the scale may overflow.
        values = values / math.sqrt(scale) / math.sqrt(scale)
    if weights is None:
        return replace(Sparse.of(coords, values, shape, workspace, like), scale=scale)
    return replace(
        SparseMasked.of(coords, values, weights, shape, workspace, like), scale=scale
    )


def observations(
    data: Observations, origin: Sequence[int]
) -> tuple[Coords, np.ndarray, np.ndarray | None]:
    """Positions, double-precision values and, under a mask, their weights."""
    if data.masks:
        coords, weights = _observed(data)
        values = data.tensor.at(coords)
    elif data.tensor.fill != 0:
        raise ValueError(
            f"tensor has the fill value {data.tensor.fill}. If its absent entries are "
            "missing, list the others in a sparse mask, such as xarray's "
            "tensor.notnull(); if they are zeros, pass tensor.fillna(0)."
        )
    else:
        (coords, values), weights = data.tensor.distinct(), None
    wide = "complex128" if data.dtype.startswith("complex") else "float64"
    values = np.ascontiguousarray(values, wide)
    faulty = np.flatnonzero(~np.isfinite(values))
    if len(faulty):
        first = tuple(int(index[faulty[0]]) + n for index, n in zip(coords, origin))
        raise ValueError(
            f"tensor has {len(faulty)} NaN or infinite entries, the first at index "
            f"{first}; drop them, or list only the others in a sparse mask."
        )
    return coords, values, weights


def _observed(data: Observations) -> tuple[Coords, np.ndarray]:
    """The positions that one mask lists and no other excludes, and their weights."""
    first, *others = sorted(data.masks, key=lambda mask: not mask.lists(data.tensor))
    coords, weights = first.entries()
    for mask in others:
        weights = weights * mask.at(coords)
    observed = weights > 0
    if not observed.all():
        coords, weights = [index[observed] for index in coords], weights[observed]
    return coords, weights.astype(float)


def as_sparse(
    data: Blocked, most: int, needs: memory.MemoryEstimate, budget: int | None
) -> Blocked:
    """The observed entries as a COO list, if at most `most` and within the budget.

    Otherwise `data` is returned unchanged.
    """
    wide = np.result_type(dtype_name(data.like), float)
    if type(data) is Streamed:
        budget = data.spare * np.dtype(data.reader.dtype).itemsize
    elif not isinstance(data, Masked):
        # The entries on a cluster stay there.
        return data
    needed = memory.with_entries(needs, most, len(data.shape), wide.itemsize, True)
    if budget is not None and needed.total(wide.itemsize) > budget:
        return data
    if (listed := observed_entries(data, most)) is None:
        return data
    numbers = None if budget is None else (budget - needed.resident) // wide.itemsize
    workspace = workspace_for(data.shape, len(listed.values), needs, numbers)
    entries = SparseMasked.of(*listed, data.shape, workspace, data.like)
    return replace(entries, scale=data.scale)
