"""Recognize what the caller passed as the tensor, and make an operand of it."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor

from .._backend import (
    Array,
    backend_for,
    is_sparse,
    native_backend,
    storage_order,
    to_host,
)
from .._linalg import double
from .._operands.base import Operand
from .._operands.compressed import Compressed
from .._operands.dense import Dense
from .._operands.entries import (
    boolean_mask,
    in_safe_range,
    to_backend,
    to_entries,
    values_of,
    working_dtype,
)
from .._operands.streamed import Reader, Streamed, read
from ..result import CompressedTensor
from . import budget as memory


@dataclass(frozen=True)
class Source:
    """The caller's tensor and mask, checked but not yet read."""

    tensor: Any
    mask: Any
    shape: tuple[int, ...]
    dtype: str
    backend: str
    #: Bytes of working memory; None for no bound.
    budget: int | None = None

    @property
    def itemsize(self) -> int:
        """Bytes per number in the double-precision work arrays."""
        return 16 if self.dtype.startswith("complex") else 8

    @property
    def is_compressed(self) -> bool:
        return isinstance(self.tensor, CompressedTensor)

    def load(self, needs: memory.Needs, verbose: bool = False) -> Operand:
        """Make the operand, on the active backend."""
        if self.is_compressed:
            return _compressed_operand(self.tensor, self.dtype)
        tensor, mask = self.tensor, self.mask
        if self.budget is not None:
            memory.check_budget(needs, self.budget, self.itemsize)
            size = math.prod(self.shape)
            fits = memory.fits_whole(size, needs, self.budget, self.itemsize)
            if _is_dask(tensor) or not fits:
                return self._streamed(needs, self.budget, verbose)
        if not _in_memory(tensor):
            tensor, mask = _split_masked(_read_whole(tensor, "tensor"), mask)
        if mask is not None:
            mask = boolean_mask(_read_whole(mask, "mask"))
            mask = None if mask.all() else mask
        return in_safe_range(to_entries(tensor, mask, self.dtype))

    def _streamed(self, needs: memory.Needs, budget: int, verbose: bool) -> Streamed:
        kind, order = Streamed, storage_order(self.tensor)
        shape, chunks = self.shape, _chunk_shape(self.tensor)
        if _is_dask(self.tensor):
            from .._operands.cluster import DaskStreamed

            kind, shape = DaskStreamed, self.tensor.chunksize
        block = memory.plan_block(shape, order, chunks, needs, budget, self.itemsize)
        reader = Reader(self.backend, self.dtype, order, block)
        return kind(self.tensor, self.mask, reader, verbose)


def open_source(
    tensor: Any, mask: Any = None, max_memory: object = None, compressed: bool = False
) -> Source:
    """Check everything about the data that does not take reading it.

    `compressed` says whether a CompressedTensor or a TuckerTensor will do.
    """
    budget = memory.parse_budget(max_memory)
    if isinstance(tensor, CompressedTensor | TuckerTensor):
        if not compressed:
            raise TypeError("tensor must be an array here; pass tensor.to_tensor().")
        return _open_compressed(tensor, mask)
    if _is_xarray(tensor) and _is_xarray(mask) and set(mask.dims) == set(tensor.dims):
        mask = mask.transpose(*tensor.dims)
    tensor = as_array(tensor, "tensor")
    dtype, shape = working_dtype(tensor), _checked_shape(tensor)
    if mask is not None:
        mask = _checked_mask(mask, shape)
    tensor, mask = _split_masked(tensor, mask)
    if not _in_memory(tensor):
        budget = budget or memory.DEFAULT_BUDGET
    return Source(tensor, mask, shape, dtype, backend_for(tensor), budget)


def as_array(value: Any, name: str) -> Any:
    """Unwrap `value` to something with a shape, a dtype and slicing."""
    if _is_xarray(value):
        lazy = value.chunks is None and not getattr(value.variable, "_in_memory", True)
        value = value.variable if lazy else value.data
    if is_sparse(value):
        raise TypeError(f"{name} is sparse; convert it to a dense array first.")
    if all(hasattr(value, part) for part in ("shape", "dtype", "__getitem__")):
        return value
    try:
        return np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be an array, or nested lists of equal lengths ({error})."
        ) from error


def _is_xarray(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def _is_dask(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def _in_memory(array: object) -> bool:
    if isinstance(array, np.ndarray):
        return not isinstance(array, np.memmap)
    return native_backend(array) is not None


def _read_whole(source: Any, name: str) -> Any:
    return read(source, tuple(slice(0, length) for length in source.shape), name)


def _chunk_shape(source: Any) -> tuple[int, ...] | None:
    chunks = getattr(source, "chunks", None)
    chunks = chunks or getattr(source, "encoding", {}).get("chunksizes")
    if not isinstance(chunks, tuple | list) or len(chunks) != len(source.shape):
        return None
    if all(isinstance(length, int | np.integer) for length in chunks):
        return tuple(int(length) for length in chunks)
    return None


def _checked_shape(tensor: Any) -> tuple[int, ...]:
    if any(math.isnan(length) for length in tensor.shape):
        raise ValueError("tensor's shape is unknown; call compute_chunk_sizes() on it.")
    shape = tuple(int(length) for length in tensor.shape)
    if len(shape) < 2:
        raise ValueError(
            f"tensor must have at least 2 modes, but its shape is {shape}; reshape it."
        )
    if 0 in shape:
        raise ValueError(f"tensor is empty (shape {shape}); every mode needs an entry.")
    return shape


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_array(mask, "mask")
    working_dtype(mask, "mask")
    if tuple(mask.shape) != shape:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}; give it the tensor's shape, {shape}."
        )
    return np.ma.filled(mask, 0) if np.ma.isMaskedArray(mask) else mask


def _split_masked(tensor: Any, mask: Any) -> tuple[Any, Any]:
    """Move a masked array's own mask into `mask`."""
    if not np.ma.isMaskedArray(tensor):
        return tensor, mask
    if np.ma.is_masked(tensor):
        given = (
            True if mask is None else boolean_mask(to_host(_read_whole(mask, "mask")))
        )
        mask = ~tensor.mask & given
    return tensor.data, mask


def _open_compressed(tensor: CompressedTensor | TuckerTensor, mask: Any) -> Source:
    if mask is not None:
        raise ValueError("mask needs the full tensor, not a compressed one.")
    if isinstance(tensor, TuckerTensor):
        shape = tuple(factor.shape[0] for factor in tensor.factors)
        tensor = CompressedTensor(tensor.core, list(tensor.factors), shape, 0.0)
    parts = [tensor.core, *(basis for basis in tensor.bases if basis is not None)]
    dtype = np.result_type(*[working_dtype(part) for part in parts]).name
    return Source(tensor, None, tuple(tensor.shape), dtype, backend_for(tensor.core))


def _compressed_operand(tensor: CompressedTensor, dtype: str) -> Compressed:
    core = to_backend(tensor.core, dtype, tuple(range(len(tensor.shape)))).doubled()
    bases: list[Array | None] = list(tensor.bases)
    for mode, basis in enumerate(tensor.bases):
        if basis is not None:
            # A Tucker tensor's factors need not be orthonormal.
            matrix = to_backend(basis, dtype, (0, 1), core.array).array
            bases[mode], triangle = tl.qr(double(matrix))
            core = core.multiply(triangle, mode)
    core = values_of(in_safe_range(core))
    kept = max(1 - tensor.error**2, np.finfo(float).eps)
    lost = (core.energy or 1.0) * tensor.error**2 / kept
    return Compressed(Dense(core.array, core.axes), tuple(bases), lost, core.scale)
