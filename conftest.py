"""Settings shared by the tests and the doctests."""

import gc
import os
from importlib.metadata import distributions

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

# Collecting doctests would import their backends, which need not be installed.
collect_ignore_glob = ["tensorly_rcp/_backend/on_*.py"]
matplotlib.use("Agg")
# The tests are small, so JAX spends its time compiling and none running.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# These save two fifths of the rest. XLA aborts on a flag that it does not know, so they
# are given only to the version that they were tried with.
if any(found.version.startswith("0.10.") for found in distributions(name="jaxlib")):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1",
    )
# A second device, to see that results stay with their input.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# The package `sparse` would compile for seconds to convert a few small arrays.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")


@pytest.fixture(autouse=True, scope="session")
def _one_thread_per_worker():
    # Parallel workers whose BLAS threads compete run many times slower.
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ["OMP_NUM_THREADS"] = "1"
        threadpool_limits(1)


@pytest.fixture(autouse=True)
def _quiet_products():
    # On some Macs the tests' own products would warn too.
    from tensorly_rcp._backend import quiet_products

    with quiet_products():
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def pytest_collection_modifyitems(items):
    # Each process compiles for itself, so JAX's tests should share one. With
    # `--dist worksteal` the first worker begins here, and others take from its end.
    items.sort(key=lambda item: "jax" not in item.name)


def pytest_collection():
    # Imports leave little garbage, and much for the collector to walk.
    gc.disable()


def pytest_collection_finish():
    # The collector would otherwise keep walking the modules of torch, JAX and Dask.
    gc.freeze()
    gc.enable()
