"""Everything that works on dense data works on stored entries."""

import re
import tracemalloc

import dask.array
import numpy as np
import pytest

import tensorly_rcp as rcp
from tests.helpers import RANK, SHAPE, congruence, error, full, host
from tests.sparse.containers import as_sparse, clusters, listed

TENSOR, TRUTH = clusters()
SPARSE = as_sparse(TENSOR)


def chunked(dense, chunks=(12, 10, -1)):
    array, meta = dask.array.from_array(dense, chunks), as_sparse(dense, "pydata")
    return array.map_blocks(as_sparse, "pydata", meta=meta)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bcd"},
        {"method": "deflation"},
        {"init": "svd"},
        {"init": "gevd"},
        {"init": "random"},
        {"n_starts": 2, "stabilize": False},
        {"non_negative": True},
        {"non_negative": [2]},
        {"l2_reg": 0.5},
        {"init": TRUTH, "fixed_modes": [1]},
        {"compress_modes": []},
        {"n_power_iter": 0, "n_oversamples": 4, "sketch": "uniform"},
    ],
    ids=lambda options: " ".join(options),
)
def test_options_mean_what_they_do_on_dense_data(options):
    cp = rcp.randomized_parafac(SPARSE, RANK, random_state=0, **options)
    dense = rcp.randomized_parafac(TENSOR, RANK, random_state=0, **options)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-9)
    assert error(TENSOR, cp) == pytest.approx(error(TENSOR, dense), rel=1e-3)
    assert not options.get("non_negative") or cp.factors[2].min() >= 0


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("shape", [(30, 2, 25), (12, 10, 9, 11)])
def test_types_and_orders(dtype, shape):
    tensor, truth = clusters(shape, dtype=dtype, seed=3)
    cp = rcp.randomized_parafac(as_sparse(tensor), RANK, random_state=0)
    assert cp.factors[0].dtype == dtype
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), rel=1e-5)
    assert error(tensor, cp) < error(tensor, truth)


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1.0, 1e200])
def test_exact_data_at_any_scale(scale):
    tensor = clusters(noise=0)[0] * scale
    cp = rcp.randomized_parafac(as_sparse(tensor), RANK, random_state=0)
    assert max(error(tensor, cp), cp.report.relative_error) < 1e-7


def test_a_shape_beyond_64_bits():
    small, truth = clusters((8, 7, 6, 7, 6), 2, seed=1)
    rng, shape = np.random.default_rng(0), (8000,) * 5
    places = [rng.choice(8000, n, replace=False) for n in small.shape]
    coords = np.nonzero(small)
    spread = [place[index] for place, index in zip(places, coords)]
    array = listed(spread, small[coords], shape, "pyttb")
    cp = rcp.randomized_parafac(array, 2, random_state=0)
    seen = (cp.weights, [factor[place] for factor, place in zip(cp.factors, places)])
    assert cp.report.relative_error == pytest.approx(error(small, seen))
    assert error(small, seen) < error(small, truth)


@pytest.mark.parametrize("masked", [False, True])
def test_the_budget_that_is_asked_for_is_kept(masked):
    tensor = as_sparse(clusters((40, 35, 30))[0])
    options = {"mask": tensor.astype(bool) if masked else None, "n_iter_max": 11}
    with pytest.raises(ValueError, match="max_memory is 1kB") as refusal:
        rcp.randomized_parafac(tensor, RANK, max_memory=1000, **options)
    budget = int(re.search(r"(\d+) bytes", str(refusal.value))[1])
    tracemalloc.start()
    rcp.randomized_parafac(tensor, RANK, max_memory=budget, random_state=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget


def test_sparse_chunks_on_dask():
    cp = rcp.randomized_parafac(chunked(TENSOR, (12, -1, -1)), RANK, random_state=0)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-9)
    assert error(TENSOR, cp) < error(TENSOR, TRUTH)


@pytest.mark.parametrize(
    ("kind", "modes"),
    [
        *(("scipy", modes) for modes in (None, [1], [0, 2], [])),
        *((kind, None) for kind in ("torch", "dask")),
        ("dask", [1, 2]),
    ],
)
def test_compress_is_the_projection_onto_its_bases(kind, modes):
    tensor = clusters(dtype=complex)[0]
    array = chunked(tensor) if kind == "dask" else as_sparse(tensor, kind)
    small = rcp.compress(array, RANK, n_oversamples=2, modes=modes, random_state=0)
    bases = [np.eye(n) if q is None else host(q) for q, n in zip(small.bases, SHAPE)]
    core = np.einsum("ijk,ia,jb,kc->abc", tensor, *map(np.conj, bases), optimize=True)
    np.testing.assert_allclose(host(small.core), core, atol=1e-10)
    kept = np.linalg.norm(core) / np.linalg.norm(tensor)
    assert small.error**2 == pytest.approx(1 - kept**2, abs=1e-12)
    assert small.error < 0.1


@pytest.mark.parametrize("kind", ["scipy", "torch", "dask"])
def test_project(kind):
    array = chunked(TENSOR) if kind == "dask" else as_sparse(TENSOR, kind)
    design = np.einsum("ir,kr->ikr", TRUTH[1][0], TRUTH[1][2]).reshape(-1, RANK)
    expected = np.linalg.lstsq(design, np.moveaxis(TENSOR, 1, 2).reshape(-1, 20))[0]
    np.testing.assert_allclose(
        host(rcp.project(TRUTH, array, 1)), expected.T, atol=1e-9
    )


def test_rank_sweep():
    noise = np.random.default_rng(0).normal(0, 0.02, SHAPE)
    tensor = full(TRUTH) + noise
    sweep = rcp.rank_sweep(as_sparse(tensor), [2, 3, 4], n_starts=2, random_state=0)
    assert sweep.suggested_rank == RANK and sweep.core_consistency[RANK] > 99
    assert congruence(sweep.models[RANK], TRUTH) > 0.99


def test_estimators():
    scorer = rcp.ParafacScores(RANK, random_state=0)
    rebuilt = scorer.inverse_transform(scorer.fit_transform(SPARSE))
    cp = rcp.RandomizedParafac(RANK, random_state=0).fit_transform(SPARSE)
    np.testing.assert_allclose(rebuilt, full(cp), atol=1e-2)


def test_sampling_fibres_is_refused():
    with pytest.raises(ValueError, match='sketch="columns"'):
        rcp.randomized_parafac(SPARSE, RANK, sketch="columns")


def test_a_core_that_a_high_order_makes_too_large_is_refused():
    coords = np.random.default_rng(0).integers(50, size=(20, 100))
    tensor = listed(coords, np.ones(100), (50,) * 20)
    with pytest.raises(ValueError, match="need a core"):
        rcp.randomized_parafac(tensor, 5, init="gevd")
