"""The operations and settings that are specific to JAX."""

import dataclasses
import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import jax
import jax.experimental
import numpy as np

from .active import Array

lax = jax.lax
#: Loops are unrolled, so each chunk adds to the compilation time.
MOST_CHUNKS = 4
_REGISTERING = threading.Lock()


@contextmanager
def own_settings() -> Iterator[None]:
    """Double precision, exact products and NumPy's rules, in this thread alone."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    with (
        home.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        ExitStack() as stack,
    ):
        if hasattr(jax, "set_mesh") and _is_explicit(jax.sharding.get_abstract_mesh()):
            # Within the caller's own jit the mesh cannot be left.
            with suppress(ValueError):
                stack.enter_context(jax.set_mesh(None))
        yield


def _is_explicit(mesh: Any) -> bool:
    return bool(getattr(mesh, "explicit_axes", ()))


def reshapable(array: Array) -> Array:
    """Gather an array that is sharded explicitly, which rules out most reshapes."""
    mesh = getattr(getattr(array, "sharding", None), "mesh", None)
    if not _is_explicit(mesh):
        return array
    # Through the host, so that results are tied to no device and mix with the input.
    with own_settings():
        return jax.device_put(np.asarray(array))


def adopt(array: Array, like: Array) -> Array:
    devices = _devices(like)
    if len(devices) > 1 and _devices(array) not in (set(), devices):
        # An array that is tied to other devices would not mix with a sharded one.
        array = np.asarray(array)
    return jax.device_put(array, *devices if len(devices) == 1 else ())


def replicated(array: Array, like: Array) -> Array:
    """Commit an array to the devices of `like`, unless it is on all of them."""
    mesh = getattr(like.sharding, "mesh", None) if len(_devices(like)) > 1 else None
    if mesh is None or _devices(array) == _devices(like):
        return array
    return jax.device_put(array, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def _devices(array: Array) -> set[Any]:
    """The devices to which an array is committed."""
    placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return array.devices() if placed and array.committed else set()


def placement(array: Array) -> tuple[Array, None]:
    if array is None:
        array = jax.device_put(np.zeros(0, bool))
        # Other threads, such as Dask's, do not see this one's default device.
        if jax.config.jax_default_device is not None:
            array = jax.device_put(array, *array.devices())
    return array, None


@jax.jit
def squared_norm(array: Array) -> Array:
    return (abs(array).astype("float64") ** 2).sum()


def register(waiting: list[type]) -> None:
    """Make pytrees of the dataclasses that are `waiting`, and empty that list."""
    with _REGISTERING:
        while waiting:
            fields = dataclasses.fields(cls := waiting.pop())
            static = [field.name for field in fields if field.metadata.get("static")]
            arrays = [field.name for field in fields if field.name not in static]
            jax.tree_util.register_dataclass(cls, arrays, static)


@functools.cache
def jit(function: Any, static: tuple[str, ...], elementwise: bool) -> Any:
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        # The time goes into BLAS and LAPACK calls. Optimizing the CPU code around
        # them would take far longer than it ever saves.
        options = {} if elementwise else {"xla_backend_optimization_level": 0}
        options |= _quick_emitters()
    return jax.jit(function, static_argnames=static, compiler_options=options or None)


@functools.cache
def _quick_emitters() -> dict[str, Any]:
    """XLA's older code generator compiles twice as fast, where it is still offered."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(options)
    except Exception:
        # Each version has its own error for an option that it does not know.
        return {}
    return options


def is_on_cpu(array: Array) -> bool:
    return all(device.platform == "cpu" for device in array.devices())


def nonzero(values: Array) -> Array:
    return jax.numpy.flatnonzero(values)


def largest(values: Array, count: int) -> Array:
    return lax.top_k(values, count)[1]


def take_rows(matrix: Array, index: Array) -> Array:
    return matrix.at[index].get(mode="promise_in_bounds")


def sparse_product(
    values: Array, rows: Array, columns: Array, dense: Array, total: Array
) -> Array:
    summands = dense if columns is None else take_rows(dense, columns)
    summands = summands if values is None else summands * values[:, None]
    if isinstance(total, int):
        total = jax.numpy.zeros((total, summands.shape[1]), summands.dtype)
    return total.at[rows].add(summands, mode="promise_in_bounds")


def entries(array: Any) -> tuple[list[np.ndarray], Array]:
    if not hasattr(array, "n_batch"):
        raise TypeError(f"JAX's {type(array).__name__} is not supported; use BCOO.")
    with own_settings():
        array = array.to_bcoo() if hasattr(array, "to_bcoo") else array
        outer = (*array.shape[: array.n_batch], array.nse)
        lengths = array.shape[array.n_batch :][: array.n_sparse]
        inner = array.shape[array.n_batch + array.n_sparse :]
        # Convert in NumPy, since JAX's own conversion counts in the type of the
        # indices, and does not broadcast a buffer of length 1 over its batch.
        indices = np.broadcast_to(np.asarray(array.indices), (*outer, len(lengths)))
        values = np.broadcast_to(np.asarray(array.data), (*outer, *inner))
        # Any position beyond the shape is padding, whatever value it has.
        real = (indices < np.array(lengths)).all(axis=-1)
        coords = [*np.nonzero(real)[:-1], *indices[real].T]
        return coords, adopt(values[real].reshape(-1), array.data)
