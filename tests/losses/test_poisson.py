import dask.array as da
import numpy as np
import pytest
import sparse
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.special import kl_div

from tensorly_rcp import ParafacScores, project, randomized_parafac, rank_sweep
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    congruence,
    error,
    full,
    host,
    random_mask,
)


def counts(total, seed=0, shape=SHAPE):
    """About `total` events, and the (None, factors) of their rates."""
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(n, 0.5), RANK).T for n in shape]
    factors[0] *= total / RANK
    return rng.poisson(full((None, factors))).astype(float), (None, factors)


def deviance(tensor, cp, weights=1.0):
    return 2 * np.sum(np.where(weights, kl_div(tensor, full(cp)), 0) * weights)


def fit(tensor, rank=RANK, **options):
    return randomized_parafac(tensor, rank, loss="poisson", random_state=0, **options)


MANY, TRUTH = counts(20_000)
FEW, FEW_TRUTH = counts(1_500)
MASK = random_mask()


@pytest.mark.parametrize(
    ("tensor", "truth"), [(MANY, TRUTH), (FEW, FEW_TRUTH)], ids=["array", "listed"]
)
def test_fit_and_report(backend, tensor, truth):
    cp = fit(tensor if tensor is MANY else coo_array(tensor), n_starts=2)
    report = cp.report
    assert report.loss == "poisson" and report.converged
    assert report.outlier_share is None
    assert report.deviance == pytest.approx(deviance(tensor, cp), rel=1e-9)
    assert report.relative_error == pytest.approx(error(tensor, cp), rel=1e-9)
    assert report.errors[-1] == pytest.approx(report.relative_error, rel=1e-9)
    assert report.deviance < deviance(tensor, truth)
    assert min(host(factor).min() for factor in cp.factors) >= 0
    assert congruence(cp, truth) > 0.9


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize("weights", [MASK, MASK * np.arange(1.0, 19)], ids="mw")
def test_one_sweep_on_a_list_is_the_multiplicative_update(backend, weights):
    rng = np.random.default_rng(0)
    factors = [rng.random((n, RANK)) + 0.5 for n in SHAPE]
    tensor, mask = coo_array(MANY + 1), coo_array(weights)
    cp = fit(tensor, mask=mask, init=(None, factors), n_iter_max=1, stabilize=False)
    for mode, spec in enumerate(["ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr"]):
        others = factors[:mode] + factors[mode + 1 :]
        ratios = weights * (MANY + 1) / full((None, factors))
        gained, exposure = (
            np.einsum(spec, t, *others) for t in (ratios, weights * 1.0)
        )
        factors[mode] = factors[mode] * gained / exposure
    np.testing.assert_allclose(full(cp), full((None, factors)), rtol=1e-7)
    assert cp.report.deviance == pytest.approx(deviance(MANY + 1, cp, weights))
    assert cp.report.stop_reason == "n_iter_max" and not cp.report.converged


def in_chunks(array):
    return da.from_array(sparse.COO.from_numpy(array), (12, 20, 18), asarray=False)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("wrap", "plain"),
    [
        (in_chunks, coo_array),
        (CountingSource, np.asarray),
        (lambda x: da.from_array(x, 12), np.asarray),
    ],
)
def test_every_kind_of_input_gives_the_same_model(wrap, plain, masked):
    options = {"n_starts": 1, "n_iter_max": 4, "max_memory": "5MB"}
    expected = fit(plain(FEW), mask=plain(MASK) if masked else None, **options)
    cp = fit(wrap(FEW), mask=wrap(MASK) if masked else None, **options)
    np.testing.assert_allclose(full(cp), full(expected), rtol=1e-7, atol=1e-12)
    assert cp.report.deviance == pytest.approx(expected.report.deviance)
    assert cp.report.errors == pytest.approx(expected.report.errors)


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_a_mask_and_a_fixed_mode(backend):
    cp = fit(MANY, mask=MASK, init=TRUTH, fixed_modes=[0, 1])
    np.testing.assert_array_equal(host(cp.factors[1]), TRUTH[1][1])
    assert cp.report.deviance == pytest.approx(deviance(MANY, cp, MASK))
    assert cp.report.deviance < deviance(MANY, TRUTH, MASK)


@pytest.mark.parametrize("seed", [1, 5])
def test_peaked_rates_that_one_start_misses(seed):
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(n, 0.05), 8).T for n in (30, 30, 40)]
    truth = (None, [500 * factors[0], *factors[1:]])
    tensor = rng.poisson(full(truth)).astype(float)
    assert fit(tensor, 8).report.deviance < deviance(tensor, truth)


def test_zeros_are_never_visited():
    coords = np.random.default_rng(0).integers(3000, size=(4, 500))
    cp = fit(coo_array((np.ones(500), coords), (3000,) * 4), 1, n_starts=1)
    # At rank one the best rates are the product of the margins.
    margin = np.bincount(coords[2], minlength=3000) / 500
    np.testing.assert_allclose(cp.factors[2][:, 0] / cp.factors[2].sum(), margin)


def test_a_list_and_an_array_reach_the_same_deviance():
    listed, array = (fit(wrap(FEW)).report.deviance for wrap in (coo_array, np.array))
    assert listed == pytest.approx(array, rel=1e-4)


def test_a_zero_in_init_can_grow():
    factors = [factor.copy() for factor in TRUTH[1]]
    factors[1][:5, 0] = factors[2][3] = 0
    assert fit(MANY, init=(None, factors)).report.deviance < deviance(MANY, TRUTH)


def test_a_count_that_fixed_factors_rule_out_spoils_only_the_deviance():
    factors = [factor.copy() for factor in TRUTH[1]]
    factors[2][3] = 0
    cp = fit(MANY, init=(None, factors), fixed_modes=[2])
    assert cp.report.deviance == np.inf
    others = np.arange(SHAPE[2]) != 3
    assert deviance(MANY, cp, others) < deviance(MANY, TRUTH, others)


def test_tol_is_the_relative_fall_of_the_deviance():
    seen = []
    cp = fit(MANY, tol=1e-3, callback=lambda cp, _: seen.append(deviance(MANY, cp)))
    falls = -np.diff(seen) / seen[1:]
    assert falls[-1] < 1e-3 <= falls[:-1].min() and len(falls) == cp.report.n_iter
    assert fit(MANY, tol=0, n_iter_max=90, n_starts=1).report.n_iter == 90
    assert fit(MANY, callback=lambda *_: True).report.stop_reason == "callback"


@pytest.mark.parametrize("size", [0, 1e-200, 1e-9, 1e200])
def test_units_change_nothing(size):
    plain, cp = (fit(MANY * s, n_starts=1, n_iter_max=9).report for s in (1, size))
    assert cp.deviance == pytest.approx(plain.deviance * size, rel=1e-6, abs=0)


def test_scores_minimize_each_samples_deviance():
    weights, (_, *others) = model = (np.array([1.0, 2.0, 4.0]), TRUTH[1])
    scores = project(model, MANY[:3], 0, loss="poisson", mask=MASK[:3])
    for sample, seen, found in zip(MANY, MASK, scores):

        def cost(row, sample=sample, seen=seen):
            return deviance(sample, (weights, [row[None], *others]), seen)

        best = minimize(cost, np.full(RANK, 50.0), bounds=[(1e-9, None)] * RANK)
        assert cost(found) < best.fun + 1e-3
    scorer = ParafacScores(RANK, loss="poisson", random_state=0).fit(MANY)
    expected = project(scorer.decomposition_, FEW, 0, loss="poisson")
    np.testing.assert_array_equal(scorer.transform(FEW), expected)


@pytest.mark.parametrize("held_out", [None, 0.2])
def test_ranks_are_judged_by_the_deviance(held_out):
    sweep = rank_sweep(
        MANY, [2, 3, 4], loss="poisson", held_out=held_out, n_starts=2, random_state=0
    )
    null = 2 * kl_div(MANY, MANY.mean()).sum()
    assert sweep.errors[2] ** 2 * null == pytest.approx(deviance(MANY, sweep.models[2]))
    assert sweep.suggested_rank == RANK
