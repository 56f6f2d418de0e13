"""Check that a block's entries are finite, and scale them into a safe range."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend import (
    Array,
    adopt,
    dtype_name,
    is_complex,
    squared_norm,
    to_host,
)
from .dense.tensor import Dense
from .observed.dense import Masked

Block = Dense | Masked

# Norms within 2**±n can be squared, and products of them formed, without leaving
# the range of the type.
_SAFE_EXPONENT = {"float32": 36, "complex64": 36, "float64": 100, "complex128": 100}
# The same for the mean weight, which multiplies those squares.
_SAFE_WEIGHT = {"float32": 50, "complex64": 50, "float64": 200, "complex128": 200}
_MASK_REMEDY = "pass mask=np.isfinite(tensor) to treat them as missing"


def as_masked(block: Block) -> Masked:
    if isinstance(block, Masked):
        return block
    everything = adopt(np.ones(block.array.shape, bool), block.like)
    return Masked(block, Dense(everything, block.axes))


def checked_norm(block: Block, origin: Sequence[int] | None = None) -> float:
    """The Frobenius norm, computed without overflow. NaN and infinity are refused.

    `origin` is the position of a block within its tensor, for the error message.
    """
    values, energy = block.values, block.values.energy
    if 0 < energy < math.inf and scale_for(math.sqrt(energy), values.array) == 1:
        return math.sqrt(energy)
    if not math.isfinite(_max_abs(values.array)):
        _refuse_infinite(to_host(values.tensor()), origin, block.has_missing)
    return peak_norm(values.array)


def _max_abs(array: Array) -> float:
    """The largest real or imaginary part in magnitude; NaN if there is one."""
    parts = (array.real, array.imag) if is_complex(array) else (array,)
    peaks = [float(abs(part).max()) for part in parts if math.prod(part.shape)]
    return float(np.max(peaks, initial=0))


def peak_norm(array: Array) -> float:
    """The norm of finite values, found at a scale at which no square overflows."""
    peak = _max_abs(array)
    if peak == 0:
        return 0.0
    scale = _nearest_power_of_four(peak)
    half = 1 / math.sqrt(scale)
    return scale * math.sqrt(squared_norm(array * half * half))


def _refuse_infinite(
    host: np.ndarray, origin: Sequence[int] | None, masked: bool
) -> None:
    finite = np.isfinite(host)
    first = np.add(np.unravel_index(finite.argmin(), host.shape), origin or 0)
    where = "" if origin is None else " in one block"
    remedy = (
        "hide them too, with mask & np.isfinite(tensor)" if masked else _MASK_REMEDY
    )
    raise ValueError(
        f"tensor has {finite.size - np.count_nonzero(finite)} NaN or infinite "
        f"entries{where}, the first at index {tuple(first.tolist())}; {remedy}."
    )


def _nearest_power_of_four(value: float) -> float:
    return 4.0 ** min(max(round(math.log2(value) / 2), -511), 511)


def scale_for(norm: float, like: Array) -> float:
    """A power of two that brings an extreme norm near one; 1 for any other."""
    if norm == math.inf:
        raise ValueError("tensor's norm overflows float64; divide it by a constant.")
    if norm == 0 or abs(math.log2(norm)) <= _SAFE_EXPONENT[dtype_name(like)]:
        return 1.0
    return _nearest_power_of_four(norm)


def rescaled(block: Block, scale: float) -> Block:
    """Divide by a power of two, which is exact. Copies unless `scale` is 1."""
    if scale == 1:
        return block
    if isinstance(block, Masked):
        return Masked(rescaled(block.values, scale).values, block.weights)
    # In two steps, because the scale itself may not fit the array's type.
    half = 1 / math.sqrt(scale)
    return Dense(block.array * half * half, block.axes, scale)


def check_weights(energy: float, norm: float, like: Array) -> None:
    """Refuse weights that take the weighted `energy` far from the square of `norm`."""
    limit = 2.0 ** _SAFE_WEIGHT[dtype_name(like)]
    if norm and not 1 / limit <= energy / norm**2 <= limit:
        raise ValueError(
            f"mask holds weights too large or too small for {dtype_name(like)} data; "
            "divide them by the largest."
        )


def in_safe_range(block: Block) -> Block:
    norm = checked_norm(block)
    block = rescaled(block, scale_for(norm, block.like))
    with np.errstate(all="ignore"):
        check_weights(block.energy, norm / block.scale, block.like)
    return block
