"""Backend detection, compilation, and the gaps in TensorLy's operations.

No other file names torch or JAX. Neither is imported until an array of its kind, or
TensorLy's active backend, shows that the caller uses it.
"""

import dataclasses
import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
import tensorly as tl

Array: TypeAlias = Any
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

_SUPPORTED = ("numpy", "pytorch", "jax")
# A float32 sum of this many squares keeps nearly all of its digits.
_SHORT_SUM = 2048
_TRACEABLE: list[type] = []
_REGISTERING = threading.Lock()
_STATE = threading.local()


def native_backend(array: object) -> str | None:
    """Name the backend of a torch or JAX array; None for anything else."""
    for module, kind, name in (("torch", "Tensor", "pytorch"), ("jax", "Array", "jax")):
        if isinstance(array, getattr(sys.modules.get(module), kind, ())):
            return name
    return None


def backend_for(array: object) -> str:
    """Name the backend on which work on `array` runs."""
    name = native_backend(array) or tl.get_backend()
    if name not in _SUPPORTED:
        raise ValueError(
            f"TensorLy's active backend is {name!r}; call tl.set_backend with one of "
            f"{_SUPPORTED}."
        )
    return name


@contextmanager
def use(name: str) -> Iterator[None]:
    """Activate a backend in this thread alone, and leave no trace afterwards."""
    # tl.backend_context resets the default of every thread on exit, and
    # tl.set_backend cannot return a thread to following that default.
    local = vars(tl.backend._THREAD_LOCAL_DATA)
    before = local.get("backend")
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        if before is None:
            del local["backend"]
        else:
            local["backend"] = before


def traceable(cls: type[T]) -> type[T]:
    """Let a dataclass of arrays be an argument of a `compiled` function.

    Fields that hold no arrays carry ``metadata={"static": True}``.
    """
    _TRACEABLE.append(cls)
    return cls


def _register_traceables() -> None:
    import jax

    with _REGISTERING:
        while _TRACEABLE:
            cls = _TRACEABLE.pop()
            fields = dataclasses.fields(cls)
            static = [field.name for field in fields if field.metadata.get("static")]
            arrays = [field.name for field in fields if field.name not in static]
            jax.tree_util.register_dataclass(cls, arrays, static)


def compiled(*static: str, elementwise: bool = False) -> Callable[[Function], Function]:
    """Run a pure function through `jax.jit` on JAX, and as it is elsewhere.

    `static` names its arguments that are not arrays, and `elementwise` says that it
    does arithmetic on every entry of the data. A first argument that reads its data
    block by block cannot be traced, so then the function runs as it is.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            _STATE.tracing = True
            try:
                return function(*args, **kwargs)
            finally:
                _STATE.tracing = False

        @functools.cache
        def jitted() -> Callable[..., Any]:
            import jax

            # The time goes into BLAS and LAPACK calls. Optimizing the CPU code
            # around them would take far longer than it ever saves.
            quick = jax.default_backend() == "cpu" and not elementwise
            options = {"xla_backend_optimization_level": 0} if quick else None
            return jax.jit(traced, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(first: Any, *args: Any, **kwargs: Any) -> Any:
            if (
                tl.get_backend() != "jax"
                or getattr(first, "streams", False)
                or getattr(_STATE, "tracing", False)
            ):
                return function(first, *args, **kwargs)
            _register_traceables()
            return jitted()(first, *args, **kwargs)

        return call

    return decorate


def repeat(count: int, body: Callable[[Any, T], T], state: T) -> T:
    """Apply ``state = body(i, state)`` for each i, compiling `body` only once."""
    if tl.get_backend() == "jax":
        import jax

        return jax.lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def transpose_result(product: Array) -> Array:
    """Transpose a product, without JAX transposing its large operands instead."""
    if tl.get_backend() == "jax":
        import jax

        product = jax.lax.optimization_barrier(product)
    return tl.transpose(product)


@functools.cache
def _dtype_name(dtype: Any) -> str:
    return getattr(dtype, "name", None) or str(dtype).removeprefix("torch.")


def dtype_name(array: Array) -> str:
    """NumPy's name for the type of any backend's array."""
    return _dtype_name(array.dtype)


def is_complex(array: Array) -> bool:
    return _dtype_name(array.dtype).startswith("complex")


def is_sparse(array: object) -> bool:
    if native_backend(array) == "pytorch":
        return str(getattr(array, "layout", None)) != "torch.strided"
    return hasattr(array, "todense")


def cast(array: Array, dtype: str) -> Array:
    """Convert to the type that NumPy calls `dtype`, copying only if it differs."""
    if _dtype_name(array.dtype) == dtype:
        return array
    if hasattr(array, "astype"):
        return array.astype(dtype)
    return array.to(getattr(sys.modules["torch"], dtype))


def to_host(array: Array) -> np.ndarray:
    """View any backend's array as a NumPy array, whichever backend is active."""
    name = native_backend(array)
    if name and dtype_name(array) == "bfloat16":
        # NumPy has no such type, and would save it as raw bytes.
        array = cast(array, "float32")
    if name == "pytorch":
        return array.detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.asarray(array)


def adopt(array: Array, like: Array = None) -> Array:
    """Put an array on the active backend, and on the device of `like` if given.

    Unlike `tl.tensor` this shares memory where it can. Gradients are dropped.
    """
    name = tl.get_backend()
    if name == "numpy" and type(array) is np.ndarray:
        return array
    if native_backend(array) != name:
        array = to_host(array)
    if name == "pytorch":
        return _adopt_torch(array, like)
    if name == "jax":
        import jax

        placed = isinstance(like, jax.Array) and not isinstance(like, jax.core.Tracer)
        devices = like.devices() if placed and like.committed else ()
        return jax.device_put(array, *devices if len(devices) == 1 else ())
    return array


def _adopt_torch(array: Array, like: Array) -> Array:
    import torch

    if not isinstance(array, np.ndarray):
        array = array.detach().resolve_conj()
    elif min(array.strides, default=0) < 0:
        array = torch.from_numpy(array.copy())
    elif array.flags.writeable:
        array = torch.from_numpy(array)
    else:
        with warnings.catch_warnings():
            # torch warns of read-only memory, to which nothing here writes.
            warnings.simplefilter("ignore", UserWarning)
            array = torch.from_numpy(array)
    return array if like is None else array.to(like.device)


def storage_order(array: Any) -> tuple[int, ...]:
    """List the modes of an array or array-like source from slowest to fastest."""
    modes = range(len(array.shape))
    if native_backend(array) == "pytorch":
        strides = array.stride()
    elif isinstance(array, np.ndarray):
        strides = array.strides
    else:
        return tuple(reversed(modes) if getattr(array, "order", "") == "F" else modes)
    return tuple(sorted(modes, key=lambda mode: -abs(strides[mode])))


def contiguous(array: Array) -> Array:
    """Return the array in C order, so that every reshape of it is a view."""
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    return array.contiguous() if native_backend(array) == "pytorch" else array


def squared_norm(array: Array) -> float:
    """Sum the squared magnitudes in float64, without `tl.norm`'s two copies."""
    name = tl.get_backend()
    if name == "jax":
        return float(_fused_squared_norm(array))
    flat = tl.reshape(array, (-1,))
    if name == "numpy":
        with np.errstate(all="ignore"):
            return _numpy_squared_norm(flat.view(flat.real.dtype))
    torch = sys.modules["torch"]
    flat = torch.view_as_real(flat).reshape(-1) if is_complex(flat) else flat
    if dtype_name(flat) == "float64":
        return float(flat @ flat)
    rows, rest = _short_rows(flat)
    norms = torch.linalg.vector_norm(rows, dim=1).double()
    return float(norms @ norms) + float(rest.double() @ rest.double())


def _short_rows(flat: Array) -> tuple[Array, Array]:
    count = flat.shape[0] // _SHORT_SUM
    end = count * _SHORT_SUM
    return flat[:end].reshape(count, _SHORT_SUM), flat[end:]


def _numpy_squared_norm(flat: np.ndarray) -> float:
    if flat.dtype == np.float64:
        return float(flat @ flat)
    rows, rest = _short_rows(flat)
    return float(np.vecdot(rows, rows).sum(dtype=np.float64)) + float(rest @ rest)


@compiled(elementwise=True)
def _fused_squared_norm(array: Array) -> Array:
    return tl.sum(cast(tl.abs(array), "float64") ** 2)
