"""Threads for NumPy's sparse kernels. torch and JAX have threads of their own."""

import functools
import multiprocessing
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import tensorly as tl

from .active import use

T = TypeVar("T")
Result = TypeVar("Result")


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


def _allowed() -> int:
    # Any other thread or process is someone's worker, such as Dask's, with a full load.
    main = threading.current_thread() is threading.main_thread()
    if tl.get_backend() != "numpy" or not main or multiprocessing.parent_process():
        return 1
    return min((blas.num_threads for blas in _blas_libraries()), default=1)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
