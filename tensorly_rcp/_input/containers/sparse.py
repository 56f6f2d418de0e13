"""The adapter for sparse arrays, whichever library they come from."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._backend import Entries, adopt, native_backend, native_entries, to_host, use
from ..._model.labels import Labels
from ..._operands.blocks import Window
from ..._operands.loading import working_dtype
from ..._operands.sparse import indexing
from .base import Container, is_a


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseArray(Container):
    """`array` holds the stored values. A window of it reads as a dense block."""

    coords: list[np.ndarray] = field(repr=False)
    lengths: tuple[int, ...]

    is_sparse, may_hide = True, False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lengths

    @property
    def order(self) -> tuple[int, ...]:
        return tuple(range(len(self.lengths)))

    @functools.cached_property
    def entries(self) -> Entries:
        """On the host and in ascending order, with duplicates summed."""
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
        """The same in any order, which spares the sorting if there is no duplicate."""
        if indexing.distinct(self.coords, self.lengths) < len(self.array):
            return self.entries
        return Entries(self.coords, to_host(self.array))

    def part(self, window: Window) -> "SparseArray":
        coords, values = self.entries
        bounds = np.array([window[0].start, window[0].stop], coords[0].dtype)
        rows = slice(*np.searchsorted(coords[0], bounds))
        coords = [index[rows] - part.start for index, part in zip(coords, window)]
        lengths = tuple(part.stop - part.start for part in window)
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(coords, lengths)], axis=0)
        coords, values = [index[inside] for index in coords], values[rows][inside]
        return replace(self, array=values, coords=coords, lengths=lengths, labels=None)

    def _chunks(self) -> None:
        return None

    def _fetch(self, window: Window) -> Any:
        part = self.part(window)
        block = np.zeros(part.lengths, part.array.dtype)
        block[tuple(part.coords)] = part.array
        if backend := native_backend(self.array):
            with use(backend):
                return adopt(block, self.array)
        return block


def open_sparse(value: Any, name: str, labels: Labels | None) -> SparseArray | None:
    """The adapter for `value`; None if it is no sparse array."""
    stored = native_entries(value) or _stored(value, name)
    if stored is None:
        return None
    working_dtype(stored.values, name)
    shape = tuple(int(length) for length in value.shape)
    if len(stored.coords) != len(shape) or not shape:
        raise ValueError(f"{name} has shape {shape}; give it one index per mode.")
    coords = [
        _checked(index, mode, shape[mode], name)
        for mode, index in enumerate(stored.coords)
    ]
    return SparseArray(stored.values, name, labels, coords=coords, lengths=shape)


def _stored(value: Any, name: str) -> Entries | None:
    if is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        listed = value.tocoo()
        return Entries(list(listed.coords), listed.data)
    if is_a(value, "sparse", "SparseArray"):
        if value.fill_value != 0:
            raise ValueError(
                f"{name} has the fill value {value.fill_value}, but absent entries "
                "must be zeros. If entries are missing, list the observed ones in a "
                "sparse mask; if none is, pass no mask."
            )
        listed = value.asformat("coo")
        return Entries(list(listed.coords), listed.data)
    if is_a(value, "pyttb", "sptensor"):
        subs = value.subs.reshape(-1, len(value.shape))
        return Entries(list(subs.T), value.vals.reshape(-1))
    return None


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
