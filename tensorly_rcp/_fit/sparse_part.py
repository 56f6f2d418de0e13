"""TensorLy's `sparsity`: the largest residuals of a robust fit, as a full tensor."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import tensorly as tl
from tensorly.cp_tensor import CPTensor

from .._backend import Array, adopt, cast, largest
from .._input.budget import in_words
from .._input.source import Source
from .._linalg import Factors, double
from .._operands.blocks import Partials, Window, restrict
from .._operands.dense.tensor import Dense
from .._operands.entrywise import InMemoryBlock, batches
from .._operands.observed.dense import Masked
from .assembly import from_cp
from .options import Options

# Double-precision arrays of the tensor's size that are alive at once.
_COPIES = 3


def with_sparse_part(
    source: Source, options: Options, sparsity: int | float | None
) -> tuple[Options, Callable[[Any], Any]]:
    """Return the options, and a function that pairs a model with its sparse part.

    The callback in those options receives such pairs too.
    """
    if not sparsity:
        return options, lambda cp: cp
    size = math.prod(source.shape)
    needed = _COPIES * size * source.itemsize
    if source.tensor.is_sparse:
        raise ValueError(
            "sparsity returns a dense array, and does not work with a sparse tensor; "
            'give loss="robust" for the model alone.'
        )
    if source.budget and needed > source.budget:
        raise ValueError(
            f"sparsity returns an array as large as tensor, and needs max_memory="
            f'"{in_words(needed)}"; raise that, or give loss="robust" for the model '
            "alone."
        )
    count = sparsity if isinstance(sparsity, int) else int(sparsity * size)

    def pair(cp: CPTensor) -> tuple[CPTensor, Array]:
        part = _largest_residuals(source, options, cp, min(count, size))
        return cp, source.placement.result(part)

    if callback := options.callback:
        return replace(options, callback=lambda cp, e: callback(pair(cp), e)), pair
    return options, pair


def _largest_residuals(
    source: Source, options: Options, cp: CPTensor, count: int
) -> Array:
    data = source.load(options.plan.needs, once=True)
    factors = from_cp(cp, options, data)
    if isinstance(data, Dense | Masked):
        flat = _residuals(factors, data).reshape(-1)
    else:
        (entries,) = data.sum_blocks(partial(_partials, factors), "sparse part")
        flat = adopt(entries.reshape(-1), data.like)
    kept = largest(abs(flat), count)
    values = cast(double(flat[kept]) * data.scale, source.dtype)
    part = tl.index_update(cast(tl.zeros_like(flat), source.dtype), kept, values)
    return part.reshape(source.shape)


def _partials(factors: Factors, block: InMemoryBlock, window: Window) -> Partials:
    residuals = _residuals(restrict(factors, window), block)
    return [(residuals, tuple(part.start for part in window))]


def _residuals(factors: Factors, block: InMemoryBlock) -> Array:
    (batch,) = batches(block, factors)
    return Dense(batch.observed(batch.values - batch.model), block.axes).tensor()
