"""The learned prior on complete data, judged against the clean tensor."""

import dask.array
import numpy as np
import pytest
import tensorly as tl
from sklearn.base import clone

import tensorly_rcp as rcp
from tensorly_rcp import randomized_parafac
from tensorly_rcp._linalg import gram
from tensorly_rcp._operands.complete import Complete
from tensorly_rcp._operands.dense.tensor import Dense
from tensorly_rcp._operands.observed.dense import Masked
from tensorly_rcp._operands.observed.weighted import Weighted
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    assert_same_factors,
    error,
    full,
    host,
    planted,
    random_mask,
)
from tests.sparse.containers import as_sparse
from tests.sparse.test_fits import chunked

TENSOR, TRUTH = planted(noise=0.7, positive=True)
CLEAN = full(TRUTH)


def fit(tensor=TENSOR, rank=2 * RANK, **options):
    options = {"denoise": True, "random_state": 0} | options
    return randomized_parafac(tensor, rank, **options)


@pytest.fixture(scope="module")
def best():
    """The distance of least squares at the planted rank."""
    with tl.backend_context("numpy"):
        return error(CLEAN, fit(rank=RANK, denoise=False))


def test_the_moments_are_those_of_a_mask_that_hides_nothing():
    tensor, (_, factors) = planted(noise=0.3, dtype=complex)
    factors, data = [f.T for f in factors], Dense.of(tensor)
    variances = {0: abs(factors[0]), 2: abs(factors[2])}
    masked = Weighted.of(Masked(data, Dense.of(np.ones(SHAPE, bool))))
    moments = (o.moments(factors, [0, 1], variances) for o in (Complete(data), masked))
    for own, expected in zip(*moments, strict=True):
        for part, wanted in zip(own, expected):
            np.testing.assert_allclose(part + 0 * wanted, wanted)


def test_surplus_components_fade(backend, best):
    cp = fit(tl.tensor(TENSOR), normalize_factors=True, n_starts=1)
    assert error(CLEAN, cp) < 1.02 * best and cp.report.converged
    assert host(cp.weights)[RANK] < 0.01 * host(cp.weights)[0]
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp))
    assert cp.report.errors[-1] == pytest.approx(cp.report.relative_error)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("shape", [(60, 50, 40), (12, 10, 9, 4), (50, 60)], ids=str)
def test_twice_the_planted_rank_costs_little(shape, dtype):
    tensor, truth = planted(shape, noise=0.5, dtype=dtype)
    right, plain = (
        error(full(truth), fit(tensor, r, denoise=False)) for r in (RANK, 2 * RANK)
    )
    cp = fit(tensor)
    assert error(full(truth), cp) < 1.1 * right < 0.8 * plain
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), rel=1e-5)


def test_a_real_image_under_heavy_noise():
    clean = np.asarray(tl.datasets.load_indian_pines().tensor, float)
    clean = clean - clean.mean()
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    assert error(clean, fit(clean + 5 * clean.std() * noise, 20)) < 0.24


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bcd"},
        {"compress_modes": []},
        {"n_oversamples": 5, "n_power_iter": 2, "n_refine": 0},
        {"l2_reg": 0.01},
        {"loss": "robust"},
        {"non_negative": True},
        {"l1_reg": {0: 0.02}},
        {"simplex": {0: 1.0}},
        {"smoothness": {1: 1e-3}},
    ],
    ids=str,
)
def test_with_other_options(options, best):
    cp = fit(n_starts=1, **options)
    assert error(CLEAN, cp) < 1.1 * best and cp.report.converged
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp))
    assert cp.factors[0].min() >= 0 or not {"non_negative", "simplex"} & set(options)


def test_fixed_and_orthogonal_factors_stay_so():
    cp = fit(rank=RANK, init=TRUTH, fixed_modes=[1])
    np.testing.assert_array_equal(cp.factors[1], TRUTH[1][1])
    assert error(CLEAN, cp) < error(CLEAN, fit(rank=RANK, denoise=False))
    cp = fit(orthogonal=[0], normalize_factors=True, n_starts=1)
    np.testing.assert_allclose(gram(cp.factors[0].T), np.eye(2 * RANK), atol=1e-8)


@pytest.mark.parametrize(
    "wrap",
    [
        as_sparse,
        CountingSource,
        lambda array: dask.array.from_array(array, (12, -1, -1)),
        lambda array: chunked(array, (12, -1, -1)),
        lambda array: rcp.compress(array, 12, random_state=0),
    ],
    ids=["sparse", "source", "dask", "sparse dask", "compressed"],
)
def test_every_kind_of_input(wrap, best):
    cp = fit(wrap(TENSOR), n_starts=1, max_memory="2MB")
    assert error(CLEAN, cp) < 1.1 * best
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-3)


def test_a_source_is_read_a_few_more_times():
    tensor = planted((70, 60, 80), noise=1.0)[0]
    plain, source = CountingSource(tensor), CountingSource(tensor)
    fit(plain, denoise=False, max_memory="1MB")
    fit(source, max_memory="1MB")
    assert plain.passes < source.passes <= plain.passes + 6


@pytest.mark.parametrize("wrap", [np.asarray, as_sparse])
def test_counts(wrap):
    counts = wrap(np.random.default_rng(0).poisson(0.3 * CLEAN).astype(float))
    options = {"loss": "poisson", "n_starts": 1, "n_iter_max": 200}
    right, plain = (
        error(0.3 * CLEAN, fit(counts, r, denoise=False, **options)) for r in (3, 6)
    )
    assert error(0.3 * CLEAN, fit(counts, **options)) < 1.1 * right < 0.9 * plain


@pytest.mark.parametrize("rank", [RANK, 2 * RANK])
@pytest.mark.parametrize(("dtype", "limit"), [(float, 1e-8), ("float32", 1e-5)])
@pytest.mark.parametrize("options", [{}, {"non_negative": True}], ids=str)
def test_exact_data_stays_exact(options, dtype, limit, rank):
    plain = error(CLEAN, fit(CLEAN.astype(dtype), rank, denoise=False, **options))
    assert error(CLEAN, fit(CLEAN.astype(dtype), rank, **options)) <= max(plain, limit)


@pytest.mark.parametrize("size", [0, 1e-200, 1e200])
def test_any_units(size, best):
    assert error(size * CLEAN, fit(size * TENSOR)) < 1.1 * best


def test_pure_noise_is_left_alone():
    noise = np.random.default_rng(0).standard_normal(SHAPE)
    assert np.linalg.norm(full(fit(noise))) < 0.05 * np.linalg.norm(noise)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_it_changes_nothing_for_data_with_gaps(loss):
    options = {"mask": random_mask(), "loss": loss, "n_starts": 1, "n_iter_max": 10}
    assert_same_factors(*(fit(abs(TENSOR), denoise=on, **options) for on in (0, 1)))


def test_a_callback_sees_every_iteration_and_can_stop_it():
    seen, plain = [], fit(denoise=False, n_starts=1).report.n_iter
    cp = fit(n_starts=1, callback=lambda cp, error: seen.append(error))
    assert seen[1:] == list(cp.report.errors) and cp.report.n_iter > plain + 2
    calls = iter(range(100))
    cp = fit(n_starts=1, callback=lambda *_: next(calls) == plain + 2)
    assert (cp.report.stop_reason, cp.report.n_iter) == ("callback", plain + 2)


def test_the_estimators_and_scores():
    estimator = clone(rcp.RandomizedParafac(2 * RANK, denoise=True, random_state=0))
    assert_same_factors(estimator.fit_transform(TENSOR), fit())
    scorer = rcp.ParafacScores(2 * RANK, random_state=0).set_params(denoise=True)
    restored = scorer.inverse_transform(scorer.fit_transform(TENSOR))
    assert error(restored, scorer.decomposition_) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stabilize": False}, "denoise=True.*stabilize=False"),
        ({"method": "deflation"}, "deflation.*denoise"),
        ({"denoise": "yes"}, "denoise"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
