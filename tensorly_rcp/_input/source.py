"""Check the caller's tensor and mask, and load them as an operand.

An operand is the form in which the solvers see the data: dense, sparse, masked,
compressed, or streamed in blocks. `_operands` defines them.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor

from .._backend import Array, Placement, backend_for, compiles, dtype_name
from .._linalg import double
from .._model.labels import Labels
from .._operands.blocks import Blocked, whole
from .._operands.dense.compressed import Compressed
from .._operands.dense.tensor import Dense
from .._operands.scaling import in_safe_range
from .._operands.streamed.reader import CachingReader, Reader
from .._operands.streamed.tensor import Streamed
from .._warnings import warn
from ..result import CompressedTensor
from . import budget as memory
from .containers import open_container
from .containers.base import Container
from .containers.pandas import check_not_long
from .conversion import to_backend, working_dtype
from .loading import sparse
from .masks import Observations
from .masks.base import Mask
from .masks.given import GivenMask

#: Up to this size, a tensor with missing entries is not worth compiling for.
HOST_ENTRIES = 2**21


@dataclass(frozen=True)
class Source:
    """The caller's tensor and mask, checked but not yet read."""

    #: A Container, or a CompressedTensor.
    tensor: Any
    mask: GivenMask | None
    shape: tuple[int, ...]
    dtype: str
    backend: str
    #: Bytes of working memory; None for no bound.
    budget: int | None = None
    labels: Labels | None = None
    #: Whether there is a mask, or the tensor may mark missing entries itself.
    may_have_missing: bool = False
    #: For held-out tests: entries outside this mask count as missing too.
    split: Mask | None = None
    placement: Placement = field(default_factory=Placement)

    def within(self, split: Mask) -> "Source":
        return replace(self, split=split, may_have_missing=True)

    @property
    def _data(self) -> Observations:
        masks = tuple(filter(None, (self.mask, self.split)))
        return Observations(self.tensor, masks, self.dtype, self.placement.like)

    @property
    def itemsize(self) -> int:
        """Bytes per number in the double-precision work arrays."""
        return 16 if self.dtype.startswith("complex") else 8

    @property
    def is_compressed(self) -> bool:
        return isinstance(self.tensor, CompressedTensor)

    @property
    def is_sparse(self) -> bool:
        """Whether the operand will store a COO list of entries."""
        stores_some = not self.is_compressed and self.tensor.is_sparse
        return stores_some and sparse.stays_sparse(self._data)

    def load(
        self, needs: memory.MemoryEstimate, verbose: bool = False, once: bool = False
    ) -> Blocked:
        """Make the operand, on the active backend.

        An out-of-core array that may have missing entries is read until the first is
        found. If it is to be read only `once`, it is assumed to have some, and is not
        cached.
        """
        if self.is_compressed:
            return self.compressed()
        if self.tensor.in_memory and not (self.may_have_missing or self.budget):
            # It needs no blocks and no masks, not even an empty one of its own.
            array = self.tensor.array
            array = array.data if np.ma.isMaskedArray(array) else array
            order, like = self.tensor.order, self.placement.like
            return in_safe_range(to_backend(array, self.dtype, order, like))
        data = self._data
        if self.is_sparse and self.tensor.in_tasks:
            from .loading.sparse_chunks import on_cluster

            bound = self.budget or memory.DEFAULT_BUDGET
            return on_cluster(data, self.backend, needs, bound, verbose, once)
        if self.is_sparse:
            return sparse.load(data, needs, self.budget)
        sparse.check_zeros_can_be_read(data)
        # The dense blocks of a sparse tensor are not in memory either.
        default = None if self.tensor.in_memory else memory.DEFAULT_BUDGET
        budget = self.budget or default
        if budget is not None:
            memory.check_budget(needs, budget, self.itemsize)
            size = math.prod(self.shape)
            fits = memory.fits_whole(size, needs, budget, self.itemsize)
            if self.tensor.in_tasks or not fits:
                streamed = self._streamed(data, needs, budget, verbose, once)
                if self.may_have_missing and (once or streamed.finds_missing()):
                    streamed.reader = replace(streamed.reader, masked=True)
                return streamed
        return in_safe_range(data.read(whole(self.shape)))

    def compressed(self) -> Compressed:
        """The operand of a CompressedTensor, on the active backend."""
        return _compressed_operand(self.tensor, self.dtype, self.placement.like)

    def _streamed(
        self,
        data: Observations,
        needs: memory.MemoryEstimate,
        budget: int,
        verbose: bool,
        once: bool,
    ) -> Streamed:
        tensor, lazy = self.tensor, self.tensor.in_tasks
        order, chunks, itemsize = tensor.order, tensor.chunks, self.itemsize
        size = math.inf if once or tensor.in_memory else self._bytes()
        chunk = math.prod(chunks) if chunks and not lazy else 0
        allocation = memory.allocate(needs, budget, itemsize, size, chunk)
        shape, room = chunks if lazy else self.shape, allocation.for_blocks // itemsize
        block = memory.plan_block(shape, order, chunks, needs.width, room)
        reader = Reader(self.backend, self.dtype, order, block)
        streamed: Streamed
        if lazy:
            from .._operands.streamed.cluster import DaskStreamed
            from .loading.chunks import split

            streamed = DaskStreamed(
                data, reader, verbose, data.like, *split(data, allocation.caches)
            )
        else:
            array = CachingReader(data) if allocation.caches else data
            streamed = Streamed(array, reader, verbose, data.like)
        # The partial results from Dask's workers are in memory beside their sum.
        streamed.spare = (
            allocation.spare // np.dtype(self.dtype).itemsize // (1 + 2 * lazy)
        )
        return streamed

    def _bytes(self) -> int:
        """The bytes needed to cache the entries with their mask or weights."""
        each = np.dtype(self.dtype).itemsize
        if self.mask is not None and dtype_name(self.mask.container.array) != "bool":
            each += np.finfo(self.dtype).dtype.itemsize
        return math.prod(self.shape) * (each + self.may_have_missing)


def open_source(
    tensor: Any, mask: Any = None, max_memory: object = None, compressed: bool = False
) -> Source:
    """Make every check on the data that does not require reading it.

    `compressed` says whether a CompressedTensor or a TuckerTensor is accepted.
    """
    budget = memory.parse_budget(max_memory)
    if isinstance(tensor, CompressedTensor | TuckerTensor):
        if not compressed:
            raise TypeError("tensor must be an array here; pass tensor.to_tensor().")
        return _open_compressed(tensor, mask)
    check_not_long(tensor)
    data = open_container(tensor, "tensor")
    dtype, shape = working_dtype(data.array), _checked_shape(data.shape)
    mask = None if mask is None else _open_mask(mask, data)
    backend = backend_for(data.array)
    missing = mask is not None or data.may_mark_missing
    named = data.labels and all(label.name is not None for label in data.labels)
    labels = data.labels if named else None
    source = Source(data, mask, shape, dtype, backend, budget, labels, missing)
    source = _placed(source, None if backend == "numpy" else data.like)
    if _is_quicker_on_host(source):
        placement = Placement(caller=(backend, source.placement))
        source = replace(source, backend="numpy", placement=placement)
    loaded = data.in_memory or (source.is_sparse and not data.in_tasks)
    return source if budget or loaded else replace(source, budget=memory.DEFAULT_BUDGET)


def _is_quicker_on_host(source: Source) -> bool:
    """Compiling the sweeps for missing entries takes far longer than a small fit."""
    small = source.tensor.in_memory and math.prod(source.shape) <= HOST_ENTRIES
    return small and source.may_have_missing and compiles(source.backend)


def _placed(source: Source, like: Array) -> Source:
    placement = Placement.of(source.backend, like)
    return replace(source, dtype=placement.dtype(source.dtype), placement=placement)


def _open_mask(value: Any, tensor: Container) -> GivenMask | None:
    mask = GivenMask.open(value, "mask", tensor)
    if repeats := tensor.repeats or mask.container.repeats:
        warn(
            f"{'tensor' if tensor.repeats else 'mask'} lists {repeats} cell(s) again, "
            "and their values are summed. For repeated measurements take each cell's "
            "mean first, as with groupby(...).mean(); if the sums are meant, call "
            "sum_duplicates() or coalesce()."
        )
    # This is what notnull() makes of a sparse array that is complete.
    return None if tensor.fill == 0 and mask.container.is_all_true else mask


def _checked_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) < 2:
        raise ValueError(
            f"tensor must have at least 2 modes, but its shape is {shape}. Reshape "
            "your data."
        )
    if 0 in shape:
        raise ValueError(f"tensor is empty (shape {shape}); every mode needs an entry.")
    return shape


def _open_compressed(tensor: CompressedTensor | TuckerTensor, mask: Any) -> Source:
    if mask is not None:
        raise ValueError("mask needs the full tensor, not a compressed one.")
    if isinstance(tensor, TuckerTensor):
        shape = tuple(factor.shape[0] for factor in tensor.factors)
        tensor = CompressedTensor(tensor.core, list(tensor.factors), shape, 0.0)
    parts = [tensor.core, *(basis for basis in tensor.bases if basis is not None)]
    dtype = np.result_type(*[working_dtype(part) for part in parts]).name
    source = Source(tensor, None, tuple(tensor.shape), dtype, backend_for(tensor.core))
    return _placed(source, tensor.core)


def _compressed_operand(
    tensor: CompressedTensor, dtype: str, like: Array
) -> Compressed:
    core = to_backend(
        tensor.core, dtype, tuple(range(len(tensor.shape))), like
    ).in_double()
    bases: list[Array | None] = list(tensor.bases)
    for mode, basis in enumerate(tensor.bases):
        if basis is not None:
            # A Tucker tensor's factors need not be orthonormal.
            matrix = to_backend(basis, dtype, (0, 1), core.array).array
            bases[mode], triangle = tl.qr(double(matrix))
            core = core.multiply(triangle, mode)
    core = in_safe_range(core).values
    retained = max(1 - tensor.error**2, np.finfo(float).eps)
    lost = (core.energy or 1.0) * tensor.error**2 / retained
    return Compressed(Dense(core.array, core.axes), tuple(bases), lost, core.scale)
