"""Compile pure functions on the backend that needs it, which is JAX."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import tensorly as tl

from .active import Array, specifics

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

_TRACEABLE: list[type] = []
_STATE = threading.local()


def traceable(cls: type[T]) -> type[T]:
    """Let a dataclass of arrays be an argument of a `compiled` function.

    Fields that hold no arrays carry ``metadata={"static": True}``.
    """
    _TRACEABLE.append(cls)
    return cls


def compiled(*static: str, elementwise: bool = False) -> Callable[[Function], Function]:
    """Run a pure function through `jax.jit` on JAX, and as it is elsewhere.

    `static` names its arguments that are not arrays, and `elementwise` says that it
    does arithmetic on every entry of the data. A first argument that reads its data
    block by block cannot be traced, and neither can a later one that `needs_host`, so
    then the function runs as it is.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            _STATE.tracing = True
            try:
                return function(*args, **kwargs)
            finally:
                _STATE.tracing = False

        @functools.wraps(function)
        def call(first: Any, *args: Any, **kwargs: Any) -> Any:
            if (
                tl.get_backend() != "jax"
                or getattr(first, "streams", False)
                or getattr(_STATE, "tracing", False)
                or any(getattr(arg, "needs_host", False) for arg in args)
            ):
                return function(first, *args, **kwargs)
            jax = specifics("jax")
            jax.register(_TRACEABLE)
            return jax.jit(traced, static, elementwise)(first, *args, **kwargs)

        return call

    return decorate


def compiles(backend: str | None = None) -> bool:
    """Whether `compiled` functions are compiled, which happens once for each shape."""
    return (backend or tl.get_backend()) == "jax"


def repeat(count: int, body: Callable[[Any, T], T], state: T) -> T:
    """Apply ``state = body(i, state)`` for each i, compiling `body` only once."""
    # Outside a compiled function JAX would compile each new `body` afresh.
    if getattr(_STATE, "tracing", False):
        return specifics("jax").lax.fori_loop(0, count, body, state)
    return functools.reduce(lambda state, i: body(i, state), range(count), state)


def against_rows(thin: Array, matrix: Array) -> Array:
    """``thin @ matrix.T``, in the order that is quickest for a large `matrix`."""
    if tl.get_backend() != "jax":
        return thin @ matrix.T
    # JAX would copy the matrix to transpose it.
    return as_stored(matrix @ as_stored(thin.T)).T


def as_stored(array: Array) -> Array:
    """Keep JAX from transposing a large array in place of this small one."""
    if tl.get_backend() != "jax":
        return array
    return specifics("jax").lax.optimization_barrier(array)
