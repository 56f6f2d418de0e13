"""The adapter for sparse arrays, whichever library they come from."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backend import Entries, adopt, native_backend, to_host, use
from ..._operands.blocks import Window
from ..._operands.sparse import indexing
from ..conversion import working_dtype
from .base import Container


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseArray(Container):
    """`array` holds the stored values. A window of it reads as a dense block."""

    coords: list[np.ndarray] = field(repr=False)
    lengths: tuple[int, ...]
    fill: Any = 0

    is_sparse, may_mark_missing = True, False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lengths

    @property
    def like(self) -> Any:
        return self.array

    @property
    def order(self) -> tuple[int, ...]:
        return tuple(range(len(self.lengths)))

    @property
    def is_all_true(self) -> bool:  # type: ignore[override]
        return bool(self.fill == 1 and (self.entries.values == 1).all())

    @property
    def repeats(self) -> int:  # type: ignore[override]
        return len(self.array) - len(self.entries.values)

    @functools.cached_property
    def entries(self) -> Entries:
        """The stored entries, sorted by position, with duplicates summed."""
        values = to_host(self.array)
        key = indexing.keys(self.coords, self.lengths)
        order = indexing.sorting(key)
        starts = np.flatnonzero(indexing.firsts(key[order]))
        coords, values = [index[order] for index in self.coords], values[order]
        if len(starts) < len(values):
            # Booleans stay Booleans, and narrow numbers must not overflow.
            wide = bool if values.dtype == bool else np.result_type(values, float)
            values = np.add.reduceat(values, starts, dtype=wide)
            coords = [index[starts] for index in coords]
        return Entries(coords, values)

    def distinct(self) -> Entries:
        # Sorting is needed only if there are duplicates.
        if indexing.distinct(self.coords, self.lengths) < len(self.array):
            return self.entries
        return Entries(self.coords, to_host(self.array))

    def at(self, coords: indexing.Coords) -> np.ndarray:
        stored, values = self.entries
        if all(map(np.array_equal, coords, stored)):
            return values
        if not len(values):
            return np.full(len(coords[0]), self.fill, values.dtype)
        # Keys are comparable only if they come from the same call.
        keys = indexing.keys(list(map(np.concatenate, zip(stored, coords))), self.shape)
        have, want = keys[: len(values)], keys[len(values) :]
        places = np.minimum(np.searchsorted(have, want), len(values) - 1)
        return np.where(
            have[places] == want, values[places], values.dtype.type(self.fill)
        )

    def part(self, window: Window) -> "SparseArray":
        coords, values = self.entries
        bounds = np.array([window[0].start, window[0].stop], coords[0].dtype)
        rows = slice(*np.searchsorted(coords[0], bounds))
        coords = [index[rows] - part.start for index, part in zip(coords, window)]
        lengths = tuple(part.stop - part.start for part in window)
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(coords, lengths)], axis=0)
        coords, values = [index[inside] for index in coords], values[rows][inside]
        return replace(self, array=values, coords=coords, lengths=lengths, labels=None)

    def not_nan(self) -> Any:
        if self.fill == self.fill:
            # The fill value is not NaN, so unstored entries are observed. A stored NaN
            # is refused on loading.
            return None
        return replace(self, array=self.array == self.array, fill=False, labels=None)

    def _chunks(self) -> None:
        return None

    def _fetch(self, window: Window) -> Any:
        part = self.part(window)
        block = np.full(part.lengths, self.fill, part.array.dtype)
        block[tuple(part.coords)] = part.array
        if backend := native_backend(self.array):
            with use(backend):
                return adopt(block, self.array)
        return block


def open_entries(stored: Entries, lengths: Sequence[int], name: str) -> SparseArray:
    working_dtype(stored.values, name)
    shape = tuple(int(length) for length in lengths)
    if len(stored.coords) != len(shape) or not shape:
        raise ValueError(f"{name} has shape {shape}; give it one index per mode.")
    coords = [
        _checked(index, mode, shape[mode], name)
        for mode, index in enumerate(stored.coords)
    ]
    return SparseArray(stored.values, name, coords=coords, lengths=shape)


def _checked(index: np.ndarray, mode: int, length: int, name: str) -> np.ndarray:
    if index.dtype.kind not in "iu" and (index != np.round(index)).any():
        raise ValueError(f"{name} has indices that are not integers in mode {mode}.")
    for extreme in (index.min(), index.max()) if len(index) else ():
        if not 0 <= extreme < length:
            raise ValueError(
                f"{name} has the index {extreme} in mode {mode}, which is out of range "
                f"for its length {length}; count from 0, or give a larger shape."
            )
    return indexing.compact(index, length)
