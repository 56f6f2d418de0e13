"""What is particular to JAX."""

import dataclasses
import functools
import threading
from typing import Any

import jax

from .active import Array

lax = jax.lax
_REGISTERING = threading.Lock()


def adopt(array: Array, like: Array) -> Array:
    placed = isinstance(like, jax.Array) and not isinstance(like, jax.core.Tracer)
    devices = like.devices() if placed and like.committed else ()
    return jax.device_put(array, *devices if len(devices) == 1 else ())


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
    # The time goes into BLAS and LAPACK calls. Optimizing the CPU code around them
    # would take far longer than it ever saves.
    quick = jax.default_backend() == "cpu" and not elementwise
    options = {"xla_backend_optimization_level": 0} if quick else None
    return jax.jit(function, static_argnames=static, compiler_options=options)
