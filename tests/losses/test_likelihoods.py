"""The negative binomial, gamma and Bernoulli losses, and Fisher scoring itself."""

import functools
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from scipy import stats
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.special import expit

import tensorly_rcp as rcp
from tensorly_rcp import project
from tests.constraints.cases import HOLDS
from tests.helpers import RANK, SHAPE, CountingSource, error, full, host, random_mask

NEW = ("negative_binomial", "gamma", "bernoulli")
MASK, DISPERSION = random_mask(), 0.3


@functools.cache
def planted(loss, shape=SHAPE, seed=0):
    """Data of that distribution, and its model."""
    rng = np.random.default_rng(seed)
    if loss == "bernoulli":
        truth = None, [1.2 * rng.normal(size=(n, RANK)) for n in shape]
        return 1.0 * (rng.random(shape) < expit(full(truth))), truth
    truth = None, [rng.gamma(1, 1.7, (n, RANK)) for n in shape]
    noisy = full(truth) * rng.gamma(1 / DISPERSION, DISPERSION, shape)
    draws = {"gamma": noisy, "poisson": rng.poisson(full(truth))}
    return 1.0 * draws.get(loss, rng.poisson(noisy)), truth


def fit(loss, tensor=None, rank=RANK, **options):
    tensor = planted(loss)[0] if tensor is None else tensor
    options = {"loss": loss, "n_starts": 1, "random_state": 0} | options
    return rcp.randomized_parafac(tensor, rank, **options)


def deviance(loss, x, model, dispersion, weights=1.0):
    """From SciPy's densities."""
    if loss == "bernoulli":
        return -2 * np.sum(weights * stats.bernoulli.logpmf(x, expit(model)))
    size = 1 / dispersion

    def log_density(mean):
        if loss == "gamma":
            return stats.expon.logpdf(x, scale=mean)
        return stats.nbinom.logpmf(x, size, size / (size + mean))

    return 2 * np.sum(weights * (log_density(x) - log_density(model)))


@pytest.mark.parametrize("loss", NEW)
def test_fit_and_report(loss, backend):
    (tensor, truth), weights = planted(loss), MASK * np.linspace(0.5, 2, SHAPE[2])
    cp = fit(loss, tl.tensor(np.where(MASK, tensor, -1.5)), mask=weights)
    report, model = cp.report, full(cp)
    assert type(cp.factors[0]) is type(tl.tensor(tensor))
    assert report.loss == loss and report.converged
    own = functools.partial(deviance, loss, tensor, weights=weights)
    assert report.deviance == pytest.approx(own(model, dispersion=report.dispersion))
    assert report.deviance < own(full(truth), dispersion=report.dispersion)
    means = expit(model) if loss == "bernoulli" else model
    squares = (np.sum(weights * x**2) for x in (tensor - means, tensor))
    assert report.relative_error**2 == pytest.approx(np.divide(*squares))
    assert error(full(truth), cp) < 0.4
    if loss == "bernoulli":
        assert report.dispersion is None
    else:
        assert report.dispersion == pytest.approx(DISPERSION, rel=0.1)
        assert min(host(factor).min() for factor in cp.factors) >= 0


@pytest.mark.parametrize("loss", NEW)
def test_no_optimizer_improves_on_maximum_likelihood(loss):
    shape = (9, 8, 7)
    tensor = planted(loss, shape)[0]
    cp = fit(loss, tensor, 1, stabilize=False, tol=1e-12, mask=MASK[:9, :8, :7])

    def cost(flat):
        model = np.einsum("i,j,k", *np.split(flat, [9, 17]))
        return deviance(loss, tensor, model, cp.report.dispersion, MASK[:9, :8, :7])

    start = np.concatenate(cp.factors)[:, 0]
    best = minimize(cost, start, method="Nelder-Mead", options={"maxfev": 150})
    assert cp.report.deviance < best.fun + 1e-4


@pytest.mark.parametrize("loss", ["negative_binomial", "gamma"])
def test_the_means_are_closer_than_under_the_wrong_loss(loss):
    tensor, truth = planted(loss)
    own, *others = (
        error(full(truth), fit(n, tensor)) for n in (loss, "poisson", "squared")
    )
    assert own < 0.9 * min(others)


def test_poisson_counts_have_no_dispersion():
    cp = fit("negative_binomial", planted("poisson")[0])
    assert cp.report.dispersion < 1e-3
    assert error(full(fit("poisson")), cp) < 5e-3


@pytest.mark.parametrize("loss", NEW)
def test_with_gaps_a_generous_rank_costs_little(loss):
    right, generous = (
        error(full(planted(loss)[1]), fit(loss, rank=r, mask=MASK)) for r in (RANK, 7)
    )
    assert generous < 1.25 * right


def test_separable_data_does_not_diverge():
    signs = np.sign(full((None, [f[:, :1] for f in planted("bernoulli")[1][1]])))
    default, ridged, plain = (
        fit("bernoulli", signs > 0, 1, n_iter_max=100, **options)
        for options in ({}, {"l2_reg": 10}, {"stabilize": False})
    )
    assert default.report.converged and (np.sign(full(default)) == signs).all()
    largest = [abs(full(cp)).max() for cp in (ridged, default, plain)]
    assert largest[0] < largest[1] < 10 and largest[2] > 20
    scores = project(default, signs > 0, 0)
    np.testing.assert_allclose(scores, default.factors[0], rtol=0.5)


@pytest.mark.parametrize("value", [0, 1])
def test_one_answer_throughout(value):
    cp = fit("bernoulli", np.full(SHAPE, value), 2)
    assert cp.report.converged and abs(expit(full(cp)) - value).max() < 0.01


@pytest.mark.parametrize("size", [1e-200, 1e-5, 1e200])
def test_gamma_data_has_any_unit(size):
    plain, cp = (fit("gamma", s * planted("gamma")[0], mask=MASK) for s in (1, size))
    assert cp.report.deviance == pytest.approx(plain.report.deviance, rel=1e-4)
    assert error(size * full(plain), cp) < 0.01


def test_gamma_data_may_span_many_magnitudes():
    rng = np.random.default_rng(0)
    truth = full((None, [10 ** rng.uniform(-3, 3, (n, 1)) for n in SHAPE]))
    cp = fit("gamma", truth * rng.gamma(100, 0.01, SHAPE), 1)
    np.testing.assert_allclose(full(cp), truth, rtol=0.05)


@pytest.mark.parametrize(
    ("loss", "value", "remedy"),
    [
        ("poisson", -1, "squared"),
        ("negative_binomial", 2.5, "gamma"),
        ("negative_binomial", -2, "squared"),
        ("gamma", 0, "negative_binomial"),
        ("bernoulli", 2, "poisson"),
        ("bernoulli", 0.5, "squared"),
    ],
)
@pytest.mark.parametrize("wrap", [np.asfortranarray, coo_array, CountingSource])
def test_the_first_entry_outside_the_domain_is_named(loss, value, remedy, wrap):
    tensor = planted(loss)[0].copy()
    tensor[13, 5, 7] = tensor[14, 0, 0] = value
    message = rf'has 2 .*\(13, 5, 7\) with the value {value}, .*"{loss}".*"{remedy}"'
    with pytest.raises(ValueError, match=message):
        fit(loss, wrap(tensor), max_memory="300kB" if wrap is CountingSource else None)


def test_other_refusals():
    with pytest.raises(ValueError, match=r"bernoulli.*log-odds.*expit"):
        rcp.slice_diagnostics(fit("bernoulli", np.eye(3), 1), np.eye(3), 0)
    huge = coo_array(([1.0], ([0], [0], [0])), (3000,) * 3)
    with pytest.raises(ValueError, match=r"bernoulli.*visit all.*poisson"):
        fit("bernoulli", huge)
    with pytest.raises(ValueError, match=r"visit all.*remove the constraint"):
        fit("poisson", huge, smoothness=1)
    with pytest.raises(ValueError, match=r"bernoulli.*large or small.*0 or 1"):
        fit("bernoulli", 4.0**100 * np.eye(2), 1)
    with pytest.raises(ValueError, match=r"init has negative.*gamma"):
        fit("gamma", init=planted("bernoulli")[1])


@pytest.mark.parametrize("loss", NEW)
@pytest.mark.parametrize("kind", ["sparse", "listed", "source", "dask"])
def test_every_kind_of_input_gives_the_same_model(loss, kind):
    tensor, mask = planted(loss)[0], None if kind == "sparse" else MASK
    expected = fit(loss, mask=mask, n_iter_max=2)
    given = {
        "sparse": {"tensor": coo_array(tensor)},
        "listed": {"tensor": coo_array(tensor), "mask": coo_array(MASK)},
        "source": {"tensor": CountingSource(tensor), "max_memory": "400kB"},
        "dask": {"tensor": da.from_array(tensor, (12, -1, -1))},
    }
    cp = fit(loss, **{"mask": mask, "n_iter_max": 2} | given[kind])
    assert error(full(expected), cp) < 1e-6


@pytest.mark.parametrize("budget", [3e6, 2e7])
def test_a_long_mode_stays_within_max_memory(budget):
    tensor = planted("bernoulli", (2000, 12, 10))[0]
    tracemalloc.start()
    fit("bernoulli", tensor, 5, n_iter_max=2, max_memory=int(budget))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget


@pytest.mark.parametrize("loss", ["negative_binomial", "bernoulli"])
def test_a_sample_of_slices_and_single_precision_change_little(loss):
    tensor = planted(loss, (12, 1150, 10))[0]
    quick, plain = fit(loss, tensor, n_starts="auto"), fit(loss, tensor, tol=1e-7)
    assert quick.report.n_starts > 1 and error(full(plain), quick) < 0.02


def test_precise_data_leaves_single_precision():
    rates = full(planted("poisson", (30, 30, 30))[1])
    assert fit("poisson", rates).report.relative_error < 2e-6


@pytest.mark.parametrize("loss", NEW)
def test_scores_have_the_models_loss_and_minimize_it(loss, tmp_path):
    tensor, cp = planted(loss)[0][:2], fit(loss, stabilize=False)
    rcp.save_cp(tmp_path / "model", cp)
    loaded = rcp.load_cp(tmp_path / "model")
    assert loaded.report == cp.report and f"{cp.report.deviance:,.1f}" in str(loaded)
    scores = project(loaded, tensor, 0, mask=MASK[:2])

    def cost(flat):
        model = full((None, [flat.reshape(2, RANK), *cp.factors[1:]]))
        return deviance(loss, tensor, model, cp.report.dispersion, MASK[:2])

    bounds = [(None if loss == "bernoulli" else 1e-9, None)] * scores.size
    best = minimize(cost, cp.factors[0][:2].ravel(), bounds=bounds)
    assert cost(scores) < best.fun + 1e-3
    assert project(cp, tensor, 0, non_negative=True).min() >= 0


@pytest.mark.parametrize("loss", NEW)
def test_the_transformer_scores_under_the_prior(loss):
    tensor = np.where(MASK, planted(loss)[0], np.nan)
    scorer = rcp.ParafacScores(5, loss=loss, n_starts=1, random_state=0).fit(tensor)
    cp, tensor[0] = scorer.decomposition_, np.nan
    with pytest.warns(rcp.EmptySliceWarning):
        scores = scorer.transform(tensor)
    assert error(full(cp)[1:], (None, [scores[1:], *cp.factors[1:]])) < 0.2
    mean = full((None, [cp.factors[0].mean(0, keepdims=True), *cp.factors[1:]]))
    assert error(mean, (None, [scores[:1], *cp.factors[1:]])) < 0.01


@pytest.mark.parametrize("loss", ["poisson", "robust"])
def test_older_losses_score_by_least_squares_with_a_warning(loss):
    tensor = planted("poisson")[0]
    cp = fit(loss, tensor, n_iter_max=3)
    with warnings.catch_warnings(action="error"):
        expected = project(cp, tensor, 0, loss="squared")
    with pytest.warns(rcp.UsageWarning, match=f'Pass loss="{loss}"'):
        np.testing.assert_array_equal(project(cp, tensor, 0), expected)


@pytest.mark.parametrize("loss", NEW)
def test_ranks_and_halves(loss):
    options = {"loss": loss, "n_starts": 1, "random_state": 0}
    tensor = planted(loss)[0]
    sweep = rcp.rank_sweep(tensor, [2, 3, 4], held_out=0.2, **options)
    assert sweep.suggested_rank == RANK and sweep.core_consistency[RANK] > 90
    assert rcp.rank_sweep(tensor, [2, 3, 4], **options).suggested_rank == RANK
    assert rcp.split_half(tensor, RANK, n_splits=1, **options).congruence.min() > 0.8


def spikes(size=0.15):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 60)[:, None]
    courses = np.exp(-(((times - [0.2, 0.5, 0.8]) / 0.12) ** 2))
    tunings = size * rng.gamma(2, 1, (20, 3)) * (rng.random((20, 3)) < 0.6)
    rates = full((None, [tunings, courses, rng.gamma(4, 0.25, (12, 3))]))
    return rng.poisson(rates), rates, np.count_nonzero(tunings)


@pytest.mark.parametrize("wrap", [np.asarray, coo_array])
def test_smoothness_brings_noisy_rates_closer(wrap):
    counts, rates, _ = spikes()
    plain, smooth = (fit("poisson", wrap(counts), smoothness=s) for s in (0, {1: 3}))
    assert error(rates, smooth) < 0.85 * error(rates, plain)
    # The penalty's shrinkage is undone, so the rates add up to the counts.
    assert full(smooth).sum() == pytest.approx(counts.sum(), rel=1e-3)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", ["unimodality", "hard_sparsity", "l1_reg"])
def test_true_constraints_hold_and_do_no_harm(name, masked):
    counts, rates, nonzero = spikes(1.0)
    mask = random_mask(counts.shape) if masked else None
    mode, value = {"hard_sparsity": (0, nonzero), "l1_reg": (0, 0.05)}.get(
        name, (1, True)
    )
    plain, cp = (
        fit("poisson", counts, mask=mask, **o) for o in ({}, {name: {mode: value}})
    )
    if name == "l1_reg":
        assert np.count_nonzero(cp.factors[0]) < 1.25 * nonzero
    else:
        assert HOLDS[name](cp.factors[mode], value, 1e-9)
    assert error(rates, cp) < 1.03 * error(rates, plain)


def test_a_callback_sees_the_run_and_can_stop_it():
    seen = []
    cp = fit("negative_binomial", callback=lambda cp, error: seen.append(error))
    assert seen[1:] == list(cp.report.errors) and cp.report.converged
    stopped = fit("negative_binomial", callback=lambda *_: True).report
    assert (stopped.stop_reason, stopped.n_iter) == ("callback", 1)
