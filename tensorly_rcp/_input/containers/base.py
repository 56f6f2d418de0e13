"""One adapter for each kind of container, so that nothing else tells them apart."""

import sys
import threading
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backend import native_backend, storage_order
from ..._model.labels import Labels
from ..._operands.blocks import Window, describe, shifted, whole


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
    #: Whether it stores only some entries, and all others are zero.
    is_sparse = False
    #: Whether indexing it with an array of positions leaves it unread.
    reorders = False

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
        """The shape of the pieces in which it is stored, if it has any."""
        chunks: Any = self._chunks()
        fits = isinstance(chunks, tuple | list) and len(chunks) == len(self.shape)
        if fits and all(isinstance(n, int | np.integer) and n > 0 for n in chunks):
            return tuple(int(length) for length in chunks)
        return None

    @property
    def may_hide(self) -> bool:
        """Whether it may hide entries of its own: if it reads as a masked array."""
        for length in (0, 1):
            try:
                sample = self._fetch((slice(0, length),) * len(self.shape))
            except Exception:
                # Not every reader takes an empty slice. Real faults show in a pass.
                continue
            return np.ma.isMaskedArray(sample)
        return False

    def read(self, window: Window) -> tuple[Any, np.ndarray | None]:
        """A block's values, and the entries that it hides, if there are any."""
        where = f"Reading {self.name}{describe(window)}"
        try:
            raw = self._fetch(window)
        except Exception as error:
            raise OSError(f"{where} failed: {error!r}") from error
        if tuple(raw.shape) != tuple(part.stop - part.start for part in window):
            raise OSError(
                f"{where} gave an array of shape {raw.shape}; the source must slice "
                "as a NumPy array does."
            )
        values = raw.data if np.ma.isMaskedArray(raw) else raw
        return values, raw.mask if np.ma.is_masked(raw) else None

    def part(self, window: Window) -> "Container":
        """The same for one window of it, which stays unread."""
        return Container(_Window(self, window), self.name)

    def _chunks(self) -> object:
        return getattr(self.array, "chunks", None)

    def _fetch(self, window: Window) -> Any:
        raw = self.array[window]
        return raw if native_backend(raw) else np.asanyarray(raw)


class _Window:
    def __init__(self, container: Container, window: Window) -> None:
        self._container, self._origin = container, [part.start for part in window]
        self.shape = tuple(part.stop - part.start for part in window)

    def __getitem__(self, window: Window) -> Any:
        return self._container._fetch(shifted(window, self._origin))


class Strided(Container):
    """A NumPy, torch or JAX array. A memmap is one too, but is not in memory."""

    reorders = True

    @property
    def in_memory(self) -> bool:  # type: ignore[override]
        return not isinstance(self.array, np.memmap)

    @property
    def may_hide(self) -> bool:
        return np.ma.is_masked(self.array)

    @property
    def order(self) -> tuple[int, ...]:
        return storage_order(self.array)

    def part(self, window: Window) -> Container:
        # A view, so that a task which is sent elsewhere takes only its own entries.
        return replace(self, array=self._fetch(window), labels=None)

    def _fetch(self, window: Window) -> Any:
        # Slicing copies a JAX array, even if it takes all of it.
        return self.array if window == whole(self.shape) else self.array[window]


class DaskArray(Container):
    reorders = True

    @property
    def may_hide(self) -> bool:
        return np.ma.isMaskedArray(self.array._meta)

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return hasattr(self.array._meta, "todense")

    def _chunks(self) -> object:
        return [max(lengths) for lengths in self.array.chunks]

    def _fetch(self, window: Window) -> Any:
        raw = self.array[window].compute()
        if hasattr(raw, "todense"):
            return np.asarray(raw.todense())
        return raw if native_backend(raw) else np.asanyarray(raw)


_NETCDF_LOCK = threading.Lock()


class _LocalWindow(_Window):
    """One whose file is open in this process alone, so that it travels as entries."""

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asanyarray, (self[whole(self.shape)],)


class NetCDFVariable(Container):
    @property
    def may_hide(self) -> bool:
        return bool(self.array.mask)

    @property
    def order(self) -> tuple[int, ...]:
        # Its attributes are the file's, so one called "order" says nothing of this.
        return tuple(range(len(self.shape)))

    def part(self, window: Window) -> Container:
        return Container(_LocalWindow(self, window), self.name)

    def _chunks(self) -> object:
        return self.array.chunking()

    def _fetch(self, window: Window) -> Any:
        # The library is not thread-safe, and Dask reads a mask from many threads.
        # Other threads may be reading the tensor through xarray, under its own lock.
        theirs = sys.modules.get("xarray.backends.netCDF4_")
        with _NETCDF_LOCK, getattr(theirs, "NETCDF4_PYTHON_LOCK", nullcontext()):
            return super()._fetch(window)


class UnloadedVariable(Container):
    """An xarray variable in a file, without Dask. It marks its gaps with NaN."""

    reorders, may_hide = True, False

    def _chunks(self) -> object:
        # Only this entry goes by name, and so still holds after a transposition.
        named = self.array.encoding.get("preferred_chunks")
        if named:
            return [named.get(dim, 1) for dim in self.array.dims]
        return self.array.encoding.get("chunksizes", self.array.encoding.get("chunks"))
