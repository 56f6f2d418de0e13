"""Convert the caller's entries to the working type, backend and storage order."""

from typing import Any

import numpy as np
import tensorly as tl

from .._backend import (
    Array,
    adopt,
    cast,
    dtype_name,
    native_backend,
    storage_order,
    to_host,
)
from .._operands.dense.tensor import Dense
from .._operands.observed.dense import Masked
from .._operands.scaling import Block


def working_dtype(array: Any, argument: str = "tensor") -> str:
    """The floating-point type in which `array` is processed."""
    try:
        name = np.dtype(array.dtype).name
    except TypeError:
        # NumPy does not know torch's types, which an out-of-core array may have too.
        name = dtype_name(array)
    if name.startswith(("bool", "int", "uint")) or name in ("float128", "float96"):
        return "float64"
    if name.startswith("complex"):
        return "complex64" if name in ("complex32", "complex64") else "complex128"
    if name.startswith(("float", "bfloat")):
        return "float64" if name == "float64" else "float32"
    raise TypeError(
        f"{argument} must hold numbers, not {name} values; convert it to floats first."
    )


def to_backend(
    raw: Any, dtype: str, axes: tuple[int, ...], like: Array = None
) -> Dense:
    """Convert entries to `dtype` on the active backend, stored in the order `axes`."""
    if native_backend(raw) == tl.get_backend():
        dense = Dense.of(adopt(raw, like), axes)
        return Dense(cast(dense.array, dtype), axes)
    stored = np.ascontiguousarray(to_host(raw).transpose(axes), dtype)
    return Dense(adopt(stored, like), axes)


def to_block(
    raw: Any,
    mask: Any,
    dtype: str,
    axes: tuple[int, ...] | None = None,
    like: Array = None,
) -> Block:
    """Wrap raw entries and an optional mask. Missing entries are set to zero."""
    values = to_backend(raw, dtype, axes or storage_order(raw), like)
    if mask is None:
        return values
    kind = "bool" if dtype_name(mask) == "bool" else np.finfo(dtype).dtype.name
    with np.errstate(over="ignore"):
        observed = to_backend(mask, kind, values.axes, values.array)
    present = observed.array if kind == "bool" else observed.array > 0
    kept = tl.where(present, values.array, tl.zeros_like(values.array[..., :1]))
    return Masked(Dense(cast(kept, dtype), values.axes), observed)
