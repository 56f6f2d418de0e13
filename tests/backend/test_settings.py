"""The caller's settings change no result, and are as they were afterwards."""

import threading

import pytest
import tensorly as tl

import tensorly_rcp as rcp
from tensorly_rcp._backend import use
from tests.backend.test_backends import only_jax, only_torch, run_python
from tests.helpers import RANK, SHAPE, error, full, planted

TENSOR, TRUTH = planted(noise=1e-4, dtype="float32")


def assert_exact_fit(tensor, **options):
    cp = rcp.randomized_parafac(tensor, RANK, random_state=0, **options)
    assert error(TENSOR, cp) < error(TENSOR, TRUTH)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-2)


def test_tensorly_still_keeps_each_threads_backend_where_use_looks():
    local = getattr(tl.backend, "_THREAD_LOCAL_DATA", None)
    remedy = "TensorLy changed how it stores a thread's backend; adapt _backend.use."
    assert isinstance(local, threading.local), remedy
    tl.set_backend("numpy", local_threadsafe=True)
    assert vars(local).get("backend") is tl.backend.current_backend(), remedy


@only_torch
def test_a_tensorly_without_that_private_attribute(backend, monkeypatch):
    class Public:
        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(manager, name)

    tensor, manager = tl.tensor(TENSOR), tl.backend
    tl.set_backend("numpy")
    monkeypatch.setattr(tl, "backend", Public())
    assert_exact_fit(tensor)
    assert tl.get_backend() == "numpy"


@only_torch
def test_autocast(backend):
    import torch

    tensor = tl.tensor(TENSOR)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_exact_fit(tensor)
        assert (tensor @ tensor.mT).dtype == torch.bfloat16


@only_torch
@pytest.mark.parametrize("switch", ["overall", "per library", "inherited"])
def test_torchs_reduced_precision(backend, switch):
    import torch

    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this torch has only the overall switch")

    def state():
        return [
            b.matmul.fp32_precision
            for b in (torch.backends.cuda, torch.backends.mkldnn)
        ]

    try:
        if switch == "overall":
            torch.set_float32_matmul_precision("medium")
        else:
            where = (
                torch.backends if switch == "inherited" else torch.backends.cuda.matmul
            )
            where.fp32_precision = "tf32"
        before, during = state(), set()
        assert_exact_fit(tl.tensor(TENSOR), callback=lambda *_: during.update(state()))
        assert during <= {"ieee", "none"} and state() == before
        if switch == "overall":
            assert torch.get_float32_matmul_precision() == "medium"
        if switch == "inherited":
            torch.backends.fp32_precision = "none"
            assert state() == ["none", "none"]
    finally:
        torch.set_float32_matmul_precision("highest")
        for where in (
            torch.backends,
            torch.backends.cuda.matmul,
            torch.backends.mkldnn.matmul,
        ):
            where.fp32_precision = "none"


@only_torch
def test_torchs_overall_precision_is_restored(backend):
    import torch

    torch.set_float32_matmul_precision("medium")
    try:
        assert_exact_fit(tl.tensor(TENSOR))
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@only_torch
def test_static_dispatch_is_back_only_when_the_last_call_ends(backend):
    tensor = tl.tensor(TENSOR)
    tl.set_backend("numpy")
    tl.backend.use_static_dispatch()
    try:
        before = tl.eigh
        with use("numpy"):
            assert_exact_fit(tensor)
            assert tl.eigh is not before
        assert tl.eigh is before
    finally:
        tl.backend.use_dynamic_dispatch()


@only_jax
def test_jax_with_single_precision_and_strict_rules(backend):
    import jax

    seen = set()
    with (
        (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(False),
        jax.default_matmul_precision("bfloat16"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert_exact_fit(
            jax.numpy.asarray(TENSOR),
            callback=lambda *_: seen.add(jax.config.jax_default_matmul_precision),
        )
        zero = rcp.randomized_parafac(jax.numpy.zeros(SHAPE), RANK, random_state=0)
        assert jax.config.jax_default_matmul_precision == "bfloat16"
        assert not jax.config.jax_enable_x64
    assert seen == {"highest"}
    assert not full(zero).any() and zero.report.relative_error == 0


@only_jax
def test_sharded_arrays_and_dasks_query_planning(backend):
    """Both need a process of their own, and share one to save its start."""
    code = """
import dask
dask.config.set({"array.query-planning": dask.__version__ >= "2025"})
import dask.array, jax, numpy as np, tensorly_rcp as rcp

x = np.einsum("i,j,k", *(np.arange(1.0, n + 1) for n in (4, 6, 2)))
mask = np.eye(6, 2) == 0
lazy = dask.array.from_array(x, 2)
cp = rcp.randomized_parafac(lazy, 1, mask=dask.array.from_array(mask, 3))
assert np.allclose(cp.to_tensor(), x, atol=1e-4)
assert np.allclose(rcp.project(cp, x, 0, mask=dask.array.isfinite(lazy)), cp.factors[0])

mesh = jax.make_mesh((2,), ("rows",))
layout = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
sharded = jax.device_put(x.astype("float32"), layout)
alone = jax.device_put(mask, jax.devices()[1])
with (getattr(jax, "set_mesh", None) or jax.sharding.use_mesh)(mesh):
    fitted = rcp.randomized_parafac(sharded, 1)
assert float(abs(fitted.to_tensor() - sharded).max()) < 1e-3
assert np.allclose(rcp.project(cp, sharded, 0, mask=alone), cp.factors[0], atol=1e-4)
mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows")))
assert np.allclose(rcp.project(cp, sharded, 0, mask=alone), cp.factors[0], atol=1e-4)
"""
    run_python(code)
