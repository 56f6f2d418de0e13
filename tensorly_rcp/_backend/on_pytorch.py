"""The operations and settings that are specific to torch."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from .active import Array, SharedOverride
from .on_numpy import short_rows

#: Threads and accelerators are efficient only on large chunks.
MOST_CHUNKS = 64
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


@contextmanager
def own_settings() -> Iterator[None]:
    """Keep products in the precision of their operands."""
    # Older versions of torch cannot name the accelerator.
    found = hasattr(torch, "accelerator") and torch.accelerator.current_accelerator()
    with _exact_float32, ExitStack() as stack:
        for device in ("cpu", found.type if found else "cuda"):
            # An accelerator without autocast refuses even to turn it off.
            with suppress(AssertionError, RuntimeError):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@SharedOverride
@contextmanager
def _exact_float32() -> Iterator[None]:
    """Rule out TF32 and bfloat16, which torch has two sets of switches for."""
    switches: list[Any] = [
        getattr(b, "matmul", None) for b in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    before = [(s, s.fp32_precision) for s in switches if hasattr(s, "fp32_precision")]
    overall = "highest"
    # Once the newer switches are in use, the older one cannot be read.
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    if overall != "highest":
        torch.set_float32_matmul_precision("highest")
    for switch, value in before:
        if value not in ("ieee", "none"):
            switch.fp32_precision = "ieee"
    yield
    if overall != "highest":
        torch.set_float32_matmul_precision(overall)
    for switch, value in before:
        _restore(switch, value)


def _restore(switch: Any, value: str) -> None:
    # "none" inherits from a broader switch, which may be where the value came from.
    for candidate in ("none", value):
        if switch.fp32_precision != value:
            switch.fp32_precision = candidate


def adopt(array: Array, like: Array) -> Array:
    if isinstance(like, torch.Tensor):
        device = like.device
    else:
        device = (torch.empty(0) if isinstance(array, np.ndarray) else array).device
    array = _detached(array)
    if array.dtype in _SINGLE and not has_double(device):
        array = array.to(_SINGLE[array.dtype])
    return array.to(device)


@functools.cache
def has_double(device: Any) -> bool:
    """MPS refuses to allocate float64. Some XPUs and DirectML fail only in a kernel."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        ones = torch.ones(2, 2, dtype=torch.float64, device=device)
        ones @ (ones + ones)
    except (TypeError, RuntimeError):
        return False
    return True


def _detached(array: Array) -> Array:
    if not isinstance(array, np.ndarray):
        return array.detach().resolve_conj()
    if min(array.strides, default=0) < 0:
        return torch.from_numpy(array.copy())
    return torch.from_numpy(array if array.flags.writeable else _unflagged(array))


def _unflagged(array: np.ndarray) -> np.ndarray:
    """A view without the read-only flag, of which torch warns. Nothing writes to it."""
    interface = array.__array_interface__
    interface["data"] = interface["data"][0], False
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def placement(array: Array) -> tuple[Array, Array]:
    """The solvers need double precision, so the CPU replaces a device without it."""
    like = torch.empty(0, device=None if array is None else array.device)
    if has_double(like.device):
        return like, None
    return torch.empty(0, device="cpu"), like


def squared_norm(array: Array) -> Array:
    flat = (torch.view_as_real(array) if array.is_complex() else array).reshape(-1)
    if flat.dtype == torch.float64:
        return flat @ flat
    rows, rest = short_rows(flat)
    norms = torch.linalg.vector_norm(rows, dim=1).double()
    return norms @ norms + rest.double() @ rest.double()


def nonzero(values: Array) -> Array:
    return values.nonzero()[:, 0].to(
        torch.int32 if len(values) < 2**31 else torch.int64
    )


def largest(values: Array, count: int) -> Array:
    return values.topk(count, sorted=False).indices


def take_rows(matrix: Array, index: Array) -> Array:
    return matrix.index_select(0, index)


def sparse_product(
    values: Array, rows: Array, columns: Array, dense: Array, total: Array
) -> Array:
    summands = dense if columns is None else take_rows(dense, columns)
    summands = summands if values is None else summands * values[:, None]
    if isinstance(total, int):
        total = summands.new_zeros((total, summands.shape[1]))
    # With 32-bit indices torch takes a path that is many times slower.
    return total.index_add_(0, rows.long(), summands)


def entries(array: Array) -> tuple[list[np.ndarray], Array]:
    array = array.detach()
    array = array if array.layout == torch.sparse_coo else array.to_sparse_coo()
    # Coalescing first would hide an index that is out of range.
    return list(array._indices().numpy(force=True)), array._values().reshape(-1)
