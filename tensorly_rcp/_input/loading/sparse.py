"""Make an operand of a sparse tensor, and of the sparse mask that goes with it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._backend import Array, most_pieces
from ..._operands.loading import check_weights, peak_norm, scale_for
from ..._operands.observed.sparse import SparseMasked
from ..._operands.sparse import indexing
from ..._operands.sparse.indexing import Coords
from ..._operands.sparse.tensor import Room, Sparse
from .. import budget as memory
from ..containers.base import Container
from ..containers.sparse import SparseArray
from ..masks import Mask, Observations, checked_weights

# Numbers in one partial product of a piece: a few of these fit the cache together.
_PIECE = 2**17
# With fewer entries than this in a piece, the time goes into Python.
_LEAST_PIECE = 512
# Without a budget, this many numbers may be kept from one mode for the next, or this
# many per entry, which is about what sorting the entries took.
_SPARE, _SPARE_PER_ENTRY = 2**24, 16
# Arrays of a piece's size that are alive at once, for each mode.
_PIECE_COPIES = 2
# Reading zeros block by block takes minutes for each pass over this many.
_MOST_ZEROS = 10**10


def stays_sparse(tensor: Container, mask: Mask | None) -> bool:
    """Whether the work can follow the stored entries, and need not visit zeros."""
    if not tensor.is_sparse or mask is None:
        return tensor.is_sparse
    given = mask.container
    within_reach = tensor.in_tasks or not given.in_tasks
    spans = sorted(zip(mask.modes, given.shape)) == list(enumerate(tensor.shape))
    return given.is_sparse and within_reach and spans


def check_zeros_can_be_read(tensor: Container, mask: Mask | None) -> None:
    """With any other mask, the zeros of a sparse tensor are visited one by one."""
    size = math.prod(tensor.shape)
    if mask is None or not tensor.is_sparse or size <= _MOST_ZEROS:
        return
    if mask.container.is_sparse or math.prod(mask.container.shape) < size:
        raise ValueError(
            f"tensor is sparse, and hiding some of its {size:.3g} entries (with mask "
            "or held_out) would mean visiting all; list the observed ones in a sparse "
            "mask of its shape, which may be a Dask array only if tensor is one."
        )


def room_for(
    shape: Sequence[int], stored: int, needs: memory.Needs, numbers: int | None
) -> Room:
    """Cut the work so that it holds at most `numbers` beside the entries."""
    piece = max(_PIECE // needs.width, _LEAST_PIECE, -(-stored // most_pieces()))
    if numbers is None:
        return Room(piece, max(_SPARE, _SPARE_PER_ENTRY * stored))
    most = numbers // 2 // (_PIECE_COPIES * len(shape) * needs.width)
    return Room(max(min(piece, most), 1), numbers // 4)


def load(
    data: Observations, needs: memory.Needs, budget: int | None, like: Array
) -> Sparse | SparseMasked:
    """The operand for a tensor in memory, checked and in a safe range."""
    coords, values, weights = observations(data, [0] * len(data.shape))
    numbers, itemsize = None, values.itemsize
    needs = memory.with_entries(
        needs, len(values), len(coords), itemsize, bool(data.mask)
    )
    memory.check_machine(needs)
    if budget is not None:
        memory.check_budget(needs, budget, itemsize)
        numbers = (budget - needs.resident) // itemsize
    room = room_for(data.shape, len(values), needs, numbers)
    norm = peak_norm(values)
    scale = scale_for(norm, values)
    operand = operand_of(coords, values, weights, data.shape, scale, room, like)
    with np.errstate(all="ignore"):
        check_weights(operand.energy, norm / scale, values)
    return operand


def operand_of(
    coords: Coords,
    values: np.ndarray,
    weights: np.ndarray | None,
    shape: tuple[int, ...],
    scale: float,
    room: Room,
    like: Array,
) -> Sparse | SparseMasked:
    if scale != 1:
        # In two steps, because the reciprocal of the scale may overflow.
        values = values / math.sqrt(scale) / math.sqrt(scale)
    if weights is None:
        return replace(Sparse.of(coords, values, shape, room, like), scale=scale)
    return replace(
        SparseMasked.of(coords, values, weights, shape, room, like), scale=scale
    )


def observations(
    data: Observations, origin: Sequence[int]
) -> tuple[Coords, np.ndarray, np.ndarray | None]:
    """Positions, double-precision values and, under a mask, their weights."""
    tensor = _sparse(data.tensor)
    if data.mask is None:
        (coords, values), weights = tensor.distinct(), None
    else:
        coords, weights = _observed(data.mask)
        values = _values_at(coords, *tensor.entries, data.shape)
    wide = "complex128" if data.dtype.startswith("complex") else "float64"
    values = values.astype(wide, copy=False)
    faulty = np.flatnonzero(~np.isfinite(values))
    if len(faulty):
        first = tuple(int(index[faulty[0]]) + n for index, n in zip(coords, origin))
        raise ValueError(
            f"tensor stores {len(faulty)} NaN or infinite entries, the first at index "
            f"{first}; drop them, or list only the others in a sparse mask."
        )
    return coords, values, weights


def _sparse(container: Container) -> SparseArray:
    if not isinstance(container, SparseArray):
        raise TypeError(
            f"{container.name} mixes sparse and dense chunks; use one kind."
        )
    return container


def _observed(mask: Mask) -> tuple[list[np.ndarray], np.ndarray]:
    given, weights = _sparse(mask.container).entries
    coords = [given[mask.modes.index(mode)] for mode in range(len(given))]
    weights = checked_weights(weights)
    seen = weights > 0
    if mask.subset:
        seen &= mask.subset.at(coords)
    if not seen.all():
        coords, weights = [index[seen] for index in coords], weights[seen]
    return coords, weights.astype(float)


def _values_at(
    wanted: Coords, stored: Coords, values: np.ndarray, shape: Sequence[int]
) -> np.ndarray:
    """Look positions up among the `stored` ones, which are in ascending order."""
    if all(map(np.array_equal, wanted, stored)):
        return values
    if not len(values):
        return np.zeros(len(wanted[0]), values.dtype)
    # Keys compare only if they were made together.
    keys = indexing.keys(list(map(np.concatenate, zip(stored, wanted))), shape)
    have, want = keys[: len(values)], keys[len(values) :]
    places = np.minimum(np.searchsorted(have, want), len(values) - 1)
    return np.where(have[places] == want, values[places], np.zeros((), values.dtype))
