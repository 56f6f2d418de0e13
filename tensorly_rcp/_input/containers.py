"""One adapter for each kind of container, so that nothing else tells them apart."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import native_backend, storage_order
from .._operands.blocks import Window, describe

#: Per mode: the dimension's name, its coordinate's values or None, and their attrs.
Labels = tuple[tuple[Any, np.ndarray | None, dict[Any, Any]], ...]


@dataclass(frozen=True)
class Container:
    """Anything with a shape, a dtype and slicing, such as an HDF5 or Zarr array."""

    array: Any
    #: The argument that it was passed as.
    name: str
    labels: Labels | None = None

    in_memory = False
    #: Whether it may hide entries of its own.
    may_hide = False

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
        if fits and all(isinstance(length, int | np.integer) for length in chunks):
            return tuple(int(length) for length in chunks)
        return None

    def _chunks(self) -> object:
        encoding = getattr(self.array, "encoding", {})
        return getattr(self.array, "chunks", None) or encoding.get("chunksizes")

    def read(self, window: Window) -> tuple[Any, np.ndarray | None]:
        """A block's values, and the entries that it hides, if there are any."""
        where = f"Reading {self.name}{describe(window)}"
        try:
            raw = self.array[window]
            raw = raw if native_backend(raw) else np.asanyarray(raw)
        except Exception as error:
            raise OSError(f"{where} failed: {error!r}") from error
        if tuple(raw.shape) != tuple(part.stop - part.start for part in window):
            raise OSError(
                f"{where} gave an array of shape {raw.shape}; the source must slice "
                "as a NumPy array does."
            )
        values = raw.data if np.ma.isMaskedArray(raw) else raw
        return values, raw.mask if np.ma.is_masked(raw) else None


class Strided(Container):
    """A NumPy, torch or JAX array. A memmap is one too, but is not in memory."""

    @property
    def in_memory(self) -> bool:  # type: ignore[override]
        return not isinstance(self.array, np.memmap)

    @property
    def may_hide(self) -> bool:  # type: ignore[override]
        return np.ma.is_masked(self.array)

    @property
    def order(self) -> tuple[int, ...]:
        return storage_order(self.array)


class DaskArray(Container):
    def _chunks(self) -> object:
        return [max(lengths) for lengths in self.array.chunks]


def open_container(value: Any, name: str, labels: Labels | None = None) -> Container:
    """Choose the adapter for the argument called `name`."""
    if _is_a(value, "xarray", "DataArray"):
        lazy = value.chunks is None and not getattr(value.variable, "_in_memory", True)
        inner = value.variable if lazy else value.data
        return open_container(inner, name, _xarray_labels(value))
    if hasattr(value, "todense") or "sparse" in str(getattr(value, "layout", "")):
        raise TypeError(f"{name} is sparse; convert it to a dense array first.")
    if isinstance(value, np.ndarray) or native_backend(value):
        return Strided(value, name, labels)
    if _is_a(value, "dask.array", "Array"):
        if np.isnan(value.shape).any():
            raise ValueError(f"{name}'s shape is unknown; call compute_chunk_sizes().")
        return DaskArray(value, name, labels)
    if all(hasattr(value, part) for part in ("shape", "dtype", "__getitem__")):
        return Container(value, name, labels)
    try:
        return Strided(np.asarray(value), name)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be an array, or nested lists of equal lengths ({error})."
        ) from error


def _is_a(value: object, module: str, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _xarray_labels(array: Any) -> Labels:
    coords = {dim: array[dim] for dim in array.dims if dim in array.coords}
    return tuple(
        (dim, coords[dim].to_numpy().copy(), dict(coords[dim].attrs))
        if dim in coords
        else (dim, None, {})
        for dim in array.dims
    )
