"""The kernels on lists of entries use BLAS's threads, which change no result."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from tensorly_rcp import randomized_parafac
from tensorly_rcp._backend import in_parallel, threads
from tensorly_rcp._operands.sparse import tensor as kernels
from tests.helpers import assert_same_factors, planted, random_mask
from tests.sparse.containers import as_sparse


@pytest.fixture(params=["this machine's", "Accelerate"])
def limit(request, monkeypatch):
    """Limits the threads of a BLAS. threadpoolctl does not list Apple's Accelerate."""
    if request.param == "Accelerate":
        nothing = ThreadpoolController().select(user_api=[])
        monkeypatch.setattr(threads, "_blas", lambda: nothing)

    @contextmanager
    def limited(count):
        if not threads._blas().lib_controllers:
            monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", str(count))
        with threadpool_limits(count, "blas"):
            yield

    return limited


def workers():
    barrier = threading.Barrier(2)

    def meet(_):
        if threading.current_thread().name.startswith("ThreadPool"):
            barrier.wait(10)
        return threading.get_ident()

    return len(set(in_parallel(meet, range(4))))


def test_an_unlisted_blas_has_every_core_unless_it_is_limited(monkeypatch):
    nothing = ThreadpoolController().select(user_api=[])
    monkeypatch.setattr(threads, "_blas", lambda: nothing)
    monkeypatch.setattr("os.cpu_count", lambda: 8)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    for value, expected in {"": 8, "0": 8, "many": 8, "3": 3}.items():
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert threads._allowed() == expected


def test_the_callers_limit_holds_and_a_worker_starts_none(limit):
    for count in (1, 2):
        with limit(count):
            assert workers() == count
    with limit(2), ThreadPoolExecutor(1, "other") as pool:
        assert pool.submit(workers).result() == 1
        task = dask.delayed(threads._allowed)()
        assert task.compute(scheduler="threads") == 1


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}, {"mask": True}], ids=str)
def test_any_number_of_threads_gives_the_same_model(options, monkeypatch):
    shape = (90, 80, 70)
    stored = random_mask(shape, 0.7)
    tensor = as_sparse(stored * (1 + planted(shape, positive=True)[0].round()))
    monkeypatch.setattr(kernels, "_THREAD_WORK", 2**16)
    assert (
        len(kernels.Workspace(8000, 2**24).partitions(tensor.nnz // 8000, 90, 3)) == 4
    )
    if "mask" in options:
        options = {"mask": as_sparse(stored)}
    models = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_allowed", lambda count=count: count)
        models.append(
            randomized_parafac(tensor, 3, n_iter_max=4, random_state=0, **options)
        )
    assert_same_factors(*models)
    assert np.isfinite(models[0].report.relative_error)


def test_blas_lends_its_threads_for_the_length_of_a_call(limit):
    def blas():
        return {library.num_threads for library in threads._blas().lib_controllers}

    def interrupt(cp, error):
        assert blas() <= {1} and threads._allowed() == 2
        raise KeyError

    with limit(2):
        with pytest.raises(KeyError):
            randomized_parafac(as_sparse(planted()[0]), 2, callback=interrupt)
        assert blas() <= {2} and not threads._BORROWED
