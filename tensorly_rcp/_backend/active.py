"""Find the backend of an array, and activate a backend temporarily."""

import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

Array: TypeAlias = Any

_SUPPORTED = ("numpy", "pytorch", "jax")


@functools.cache
def specifics(name: str) -> Any:
    """The module of one backend, imported when it is first needed."""
    return importlib.import_module(f".on_{name}", __package__)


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


class SharedOverride:
    """Overrides a process-wide setting while any thread needs that.

    The first thread to enter applies `override`, and the last to leave undoes it.
    """

    def __init__(self, override: Callable[[], AbstractContextManager[None]]) -> None:
        self._override, self._undo = override, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._override())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@SharedOverride
@contextmanager
def _dynamic_dispatch() -> Iterator[None]:
    """Turn off static dispatch, which binds TensorLy's functions to one backend."""
    manager, static = type(tl.backend), {}
    if isinstance(vars(manager).get("backend_name"), str):
        static = {name: vars(manager)[name] for name in manager.get_backend_dir()}
        manager.use_dynamic_dispatch()
    yield
    for name, member in static.items():
        setattr(manager, name, member)


@functools.cache
def _products_raise_flags() -> bool:
    """Whether a harmless product reports floating-point errors.

    Accelerate's do on some Apple processors, from 15 rows on (numpy/numpy#28687).
    """
    errors: list[str] = []
    with np.errstate(all="call", call=lambda error, _: errors.append(error)):
        for dtype in (np.float32, np.float64):
            np.matmul(np.eye(64, dtype=dtype), np.eye(64, dtype=dtype))
    return bool(errors)


@contextmanager
def quiet_products() -> Iterator[None]:
    """Ignore NumPy's floating-point errors, if every product would report some."""
    with np.errstate(all="ignore") if _products_raise_flags() else nullcontext():
        yield


@contextmanager
def use(name: str) -> Iterator[None]:
    """Activate a backend at full precision in this thread, and restore all on exit."""
    # tl.backend_context resets the default of every thread on exit, and no public call
    # returns a thread to following that default. Without this private attribute, the
    # thread keeps the backend that it had as its own.
    local = getattr(getattr(tl.backend, "_THREAD_LOCAL_DATA", None), "__dict__", {})
    before, follows = tl.backend.current_backend(), "backend" not in local
    tl.set_backend(name, local_threadsafe=True)
    try:
        with _dynamic_dispatch, quiet_products(), specifics(name).own_settings():
            yield
    finally:
        tl.set_backend(before, local_threadsafe=True)
        if follows:
            local.pop("backend", None)
