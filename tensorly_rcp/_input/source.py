"""Recognize what the caller passed as the tensor, and make an operand of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor

from .._backend import Array, backend_for, native_backend, to_host
from .._linalg import double
from .._operands.base import Operand
from .._operands.blocks import Window
from .._operands.compressed import Compressed
from .._operands.dense import Dense
from .._operands.entries import (
    Entries,
    boolean_mask,
    in_safe_range,
    to_backend,
    to_entries,
    values_of,
    working_dtype,
)
from .._operands.streamed import Reader, Streamed
from ..result import CompressedTensor
from . import budget as memory
from .containers import Container, DaskArray, Labels, open_container


@dataclass(frozen=True)
class Source:
    """The caller's tensor and mask, checked but not yet read."""

    #: A Container, or a CompressedTensor.
    tensor: Any
    mask: Container | None
    shape: tuple[int, ...]
    dtype: str
    backend: str
    #: Bytes of working memory; None for no bound.
    budget: int | None = None
    labels: Labels | None = None
    #: Whether there is a mask, or the tensor may hide entries of its own.
    may_have_gaps: bool = False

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
        if self.budget is not None:
            memory.check_budget(needs, self.budget, self.itemsize)
            size = math.prod(self.shape)
            fits = memory.fits_whole(size, needs, self.budget, self.itemsize)
            if isinstance(self.tensor, DaskArray) or not fits:
                return self._streamed(needs, self.budget, verbose)
        values, observed = self._observe(tuple(slice(0, n) for n in self.shape))
        observed = None if observed is None or observed.all() else observed
        return in_safe_range(to_entries(values, observed, self.dtype))

    def _observe(self, window: Window) -> tuple[Array, Array | None]:
        """A block's values, and where neither the tensor nor the mask hides them."""
        values, hidden = self.tensor.read(window)
        observed = None if hidden is None else ~hidden
        if self.mask is not None:
            given, unknown = self.mask.read(window)
            given = boolean_mask(given if unknown is None else given * ~unknown)
            observed = given if observed is None else observed & to_host(given)
        return values, observed

    def read(self, window: Window, axes: tuple[int, ...]) -> Entries:
        values, observed = self._observe(window)
        if observed is not None and not self.may_have_gaps:
            raise ValueError("tensor gives masked values when read; pass a mask too.")
        if observed is None and self.may_have_gaps:
            observed = np.ones(values.shape, bool)
        return to_entries(values, observed, self.dtype, axes)

    def of_chunk(self, tensor: Any, mask: Any = None) -> "Source":
        mask = None if mask is None else open_container(mask, "mask")
        data = open_container(tensor, "tensor")
        return replace(self, tensor=data, mask=mask, shape=data.shape)

    def _streamed(self, needs: memory.Needs, budget: int, verbose: bool) -> Streamed:
        tensor, lazy = self.tensor, isinstance(self.tensor, DaskArray)
        order, chunks = tensor.order, tensor.chunks
        shape = chunks if lazy else self.shape
        block = memory.plan_block(shape, order, chunks, needs, budget, self.itemsize)
        reader = Reader(self.backend, self.dtype, order, block)
        if not lazy:
            device = tensor.array if native_backend(tensor.array) else None
            return Streamed(self, reader, verbose, device)
        from .._operands.cluster import DaskStreamed

        arrays = [part.array for part in (tensor, self.mask) if part is not None]
        bare = replace(self, tensor=None, mask=None, labels=None)
        return DaskStreamed(bare, arrays, reader, verbose)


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
    data = open_container(tensor, "tensor")
    dtype, shape = working_dtype(data.array), _checked_shape(data.shape)
    mask = None if mask is None else _open_mask(mask, data)
    budget = budget or (None if data.in_memory else memory.DEFAULT_BUDGET)
    backend, gaps = backend_for(data.array), mask is not None or data.may_hide
    return Source(data, mask, shape, dtype, backend, budget, data.labels, gaps)


def _checked_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) < 2:
        raise ValueError(
            f"tensor must have at least 2 modes, but its shape is {shape}; reshape it."
        )
    if 0 in shape:
        raise ValueError(f"tensor is empty (shape {shape}); every mode needs an entry.")
    return shape


def _open_mask(value: Any, tensor: Container) -> Container:
    names = [name for name, _, _ in tensor.labels or ()]
    if names and set(getattr(value, "dims", ())) == set(names):
        value = value.transpose(*names)
    mask = open_container(value, "mask")
    working_dtype(mask.array, "mask")
    if mask.shape != tensor.shape:
        raise ValueError(f"mask has shape {mask.shape}; give it shape {tensor.shape}.")
    return mask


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
