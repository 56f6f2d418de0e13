"""The interface of all containers, which hides their differences from other code."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from ..._backend import Entries, gather, native_backend, to_host
from ..._model.labels import Labels
from ..._operands.blocks import Window, block_shape, describe, shifted, windows
from ..._operands.sparse.indexing import Coords
from ..conversion import working_dtype

# The number of entries that `Container.at` reads at a time.
_LOOKUP_BLOCK = 2**22

Opener: TypeAlias = Callable[[Any, str], "Container"]


def is_a(value: object, module: str, *kinds: str) -> bool:
    """Test a type without importing its library, which the caller would have done."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, kind, ())) for kind in kinds)


@dataclass(frozen=True, eq=False)
class Container:
    """Anything with a shape, a dtype and slicing, such as an HDF5 or Zarr array."""

    array: Any
    #: The argument that it was passed as.
    name: str
    labels: Labels | None = None

    in_memory = False
    #: Whether it stores only some entries.
    is_sparse = False
    #: Known for sparse arrays only: whether every entry is 1, and how many stored
    #: entries repeat an earlier position.
    is_all_true, repeats = False, 0
    #: Whether it can be indexed with an array of positions without reading a file.
    reorders = False
    #: Whether Dask computes its chunks, so that passes run as Dask tasks.
    in_tasks = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(length) for length in self.array.shape)

    @property
    def order(self) -> tuple[int, ...]:
        """The modes in storage order, slowest first."""
        fortran = getattr(self.array, "order", "") == "F"
        return tuple(sorted(range(len(self.shape)), reverse=fortran))

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The shape of its storage chunks, if it has any."""
        chunks: Any = self._chunks()
        fits = isinstance(chunks, tuple | list) and len(chunks) == len(self.shape)
        if fits and all(isinstance(n, int | np.integer) and n > 0 for n in chunks):
            return tuple(int(length) for length in chunks)
        return None

    @property
    def fill(self) -> Any:
        """The value of the entries that a sparse array does not store."""
        return 0

    @property
    def like(self) -> Any:
        """An array of the type and device that reading gives; None if unknown."""
        for length in (0, 1):
            # Not every reader takes an empty slice. A real fault recurs in the first
            # pass.
            with suppress(Exception):
                return self._fetch((slice(0, length),) * len(self.shape))
        return None

    @property
    def may_mark_missing(self) -> bool:
        """Whether it may mark missing entries itself, by reading as a masked array."""
        return np.ma.isMaskedArray(self.like)

    def read(self, window: Window) -> tuple[Any, np.ndarray | None]:
        """A block's values, and True at its missing entries (None if it has none)."""
        where = f"Reading {self.name}{describe(window)}"
        try:
            raw = self._fetch(window)
        except Exception as error:
            raise OSError(f"{where} failed: {error!r}") from error
        if tuple(raw.shape) != tuple(part.stop - part.start for part in window):
            raise OSError(
                f"{where} gave an array of shape {raw.shape}; it must slice as "
                "a NumPy array does."
            )
        values = raw.data if np.ma.isMaskedArray(raw) else raw
        return values, raw.mask if np.ma.is_masked(raw) else None

    def read_filled(self, window: Window) -> Any:
        """A block with zeros at its missing entries.

        It is a NumPy array, unless it belongs to the active backend.
        """
        values, missing = self.read(window)
        if native_backend(values) != tl.get_backend():
            values = to_host(values)
        return (
            values if missing is None else np.ma.array(values, mask=missing).filled(0)
        )

    def at(self, coords: Coords) -> np.ndarray:
        """The values at `coords`, as in `read_filled`. Only their blocks are read."""
        found = np.zeros(len(coords[0]) if coords else (), working_dtype(self.array))
        block = block_shape(self.shape, self.order, _LOOKUP_BLOCK, self.chunks)
        for window in windows(self.shape, block, self.order):
            pairs = list(zip(coords, window))
            inside = np.all([(i >= w.start) & (i < w.stop) for i, w in pairs], axis=0)
            if inside.any():
                local = tuple(index[inside] - part.start for index, part in pairs)
                found[inside] = gather(self.read_filled(window), *local)
        return found

    @property
    def entries(self) -> Entries:
        """A sparse array's stored entries, in NumPy and sorted by position."""
        raise TypeError(f"{self.name} mixes sparse and dense chunks; use one kind.")

    def distinct(self) -> Entries:
        """As `entries`, but in any order."""
        return self.entries

    def part(self, window: Window) -> "Container":
        """A lazy container for one window of this one."""
        return Container(View(self, window), self.name)

    def not_nan(self) -> Any:
        """A mask that is False at each NaN; None if there is known to be no NaN."""
        return _NotNan(self)

    def _chunks(self) -> object:
        return getattr(self.array, "chunks", None)

    def _fetch(self, window: Window) -> Any:
        raw = self.array[window]
        return raw if native_backend(raw) else np.asanyarray(raw)


class View:
    """A window of a container, as an array that is read when it is sliced."""

    def __init__(self, container: Container, window: Window) -> None:
        self._container, self._origin = container, [part.start for part in window]
        self.shape = tuple(part.stop - part.start for part in window)

    def __getitem__(self, window: Window) -> Any:
        return self._container._fetch(shifted(window, self._origin))


class _NotNan:
    """The mask of `Container.not_nan`, computed block by block."""

    dtype = np.dtype(bool)

    def __init__(self, data: Container) -> None:
        self.shape, self._data = data.shape, data

    def __getitem__(self, window: Window) -> Any:
        values, _ = self._data.read(window)
        return values == values
