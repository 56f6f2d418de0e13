"""Threads for NumPy's sparse kernels. torch and JAX have threads of their own."""

import functools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import tensorly as tl

from .active import use

T = TypeVar("T")
Result = TypeVar("Result")

# The number of threads that BLAS had, while `borrowed_threads` limits it to one.
_BORROWED: list[int] = []


def in_parallel(function: Callable[[T], Result], items: Sequence[T]) -> list[Result]:
    """``[function(item) for item in items]``, on as many threads as BLAS may use."""
    count = min(_allowed(), len(items)) if len(items) > 1 else 1
    if count == 1:
        return list(map(function, items))
    errors: Any = np.geterr()

    def work(item: T) -> Result:
        with use("numpy"), np.errstate(**errors):
            return function(item)

    # A pool that outlived the call would not survive a fork.
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, items))


@contextmanager
def borrowed_threads(wanted: bool) -> Iterator[None]:
    """Limit BLAS to one thread, since its idle threads spin on the cores we need."""
    if not wanted or _BORROWED or _allowed() == 1:
        yield
        return
    _BORROWED.append(_allowed())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _BORROWED.clear()


def _allowed() -> int:
    # Any other thread or process is a worker of some pool, such as Dask's, which
    # already occupies the cores.
    main = threading.current_thread() is threading.main_thread()
    if tl.get_backend() != "numpy" or not main or multiprocessing.parent_process():
        return 1
    own = [library.num_threads for library in _blas().lib_controllers]
    return min(_BORROWED or own or [_from_environment()])


def _from_environment() -> int:
    """The threads of a BLAS that threadpoolctl does not list, such as Accelerate."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal() and int(value):
            return int(value)
    return os.cpu_count() or 1


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
