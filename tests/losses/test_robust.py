import tracemalloc

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from scipy import stats
from scipy.sparse import coo_array

from tensorly_rcp import (
    ParafacScores,
    RandomizedParafac,
    project,
    randomized_parafac,
    rank_sweep,
)
from tensorly_rcp._fit.losses import robust, robust_rounds, squared
from tensorly_rcp._operands.dense.tensor import Dense
from tensorly_rcp._operands.entrywise import changed
from tensorly_rcp._solvers import stopping
from tensorly_rcp._solvers.noise import Sample
from tests import families
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    congruence,
    error,
    full,
    host,
    planted,
    random_mask,
)


def spoilt(share=0.1, signs=(-1, 1), seed=0, noise=0.1, **options):
    """A tensor with outliers of ten deviations, the truth, and their places."""
    tensor, truth = planted(noise=noise, seed=seed, **options)
    rng = np.random.default_rng(seed + 100)
    bad = rng.random(tensor.shape) < share
    return tensor + bad * 10 * tensor.std() * rng.choice(signs, bad.shape), truth, bad


def fit(tensor, rank=RANK, **options):
    return randomized_parafac(tensor, rank, loss="robust", random_state=0, **options)


def excess(cp, tensor, truth, good, **options):
    """Its distance to the truth over that of a fit which is told what is `good`."""
    told = randomized_parafac(tensor, RANK, mask=good, random_state=0, **options)
    return error(full(truth), cp) / error(full(truth), told)


TENSOR, TRUTH, BAD = spoilt()
MASK = random_mask()


def test_fit_and_report(backend):
    cp = fit(TENSOR)
    report = cp.report
    assert report.loss == "robust" and report.converged and report.deviance is None
    assert report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-9)
    assert report.outlier_share == pytest.approx(BAD.mean(), abs=0.005)
    tl.set_backend("numpy")
    assert excess(cp, TENSOR, TRUTH, ~BAD) < 1.15


def test_the_loss_and_the_cleaning_follow_their_formulas():
    data, factors = Dense.of(TENSOR), [factor.T for factor in TRUTH[1]]
    sample, residual = Sample.of(data, RANK), TENSOR - full(TRUTH)
    noise = sample.assess(factors).noise

    def parts(scale, share):
        return (1 - share) * stats.t.pdf(residual, 5, 0, scale), share / noise.width

    def cost(scale, share):
        return -np.log(sum(parts(scale, share)) * noise.width).mean()

    least = cost(noise.scale, noise.share)
    assert sample.assess(factors).cost == pytest.approx(least)
    assert sample.full_neg_log_likelihood(factors) == pytest.approx(least)
    for step in (0.97, 1.03):
        assert cost(noise.scale * step, noise.share) > least
        assert cost(noise.scale, noise.share * step) > least
    good, bad = parts(noise.scale, noise.share)
    cleaned = full(TRUTH) + residual * good / (good + bad) / (1 - noise.share)
    np.testing.assert_allclose(changed(data, noise, factors).array, cleaned)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("share", "signs", "bound"),
    [(0, [1], 1.05), (0.2, [-1, 1], 1.15), (0.1, [1], 1.15)],
)
def test_as_good_as_knowing_the_outliers(share, signs, bound, seed):
    tensor, truth, bad = spoilt(share, signs, seed)
    assert excess(fit(tensor), tensor, truth, ~bad) < bound


@pytest.mark.parametrize("seed", range(3))
def test_surplus_terms_do_not_fit_outliers(seed):
    tensor, truth, bad = spoilt(0.05, seed=seed)
    assert excess(fit(tensor, RANK + 2), tensor, truth, ~bad) < 2


def test_surplus_terms_do_not_hide_the_peaks_of_a_small_tensor():
    for seed in range(4):
        tensor, truth, _ = spoilt(0.07, seed=seed, noise=0.02, shape=(6, 5, 6, 5, 6))
        assert error(full(truth), fit(tensor, RANK + 2)) < 0.05


def test_a_narrow_term_that_is_real_stays():
    _, factors = planted()[1]
    for factor in factors:
        factor[:, 0] = 3 * (np.arange(len(factor)) < 4)
    clean = full((None, factors))
    tensor = clean + 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
    assert error(clean, fit(tensor)) < 0.02


def test_sparse_components_are_no_spikes():
    rng = np.random.default_rng(0)
    shapes = [(length, 6) for length in (60, 50, 40)]
    factors = [rng.normal(size=shape) * (rng.random(shape) < 0.2) for shape in shapes]
    clean = full((np.geomspace(1, 0.15, 6), factors))
    tensor = clean + 0.02 * rng.normal(size=clean.shape)
    bad = rng.random(clean.shape) < 0.02
    tensor[bad] += rng.normal(size=bad.sum())
    assert error(clean, fit(tensor, 6)) < 0.3


@pytest.mark.parametrize("seed", [4, 23])
def test_a_narrow_term_that_is_real_does_not_shield_a_spike(seed):
    case = families.problem("many modes", "robust", seed)
    found = families.distance(randomized_parafac, case, random_state=seed)
    assert found < families.LOST * families.from_truth(randomized_parafac, case)


@pytest.mark.parametrize("seed", range(2))
def test_no_slice_is_left_behind_on_exact_data(seed):
    tensor, truth, _ = spoilt(0.1, [1], seed, noise=0)
    assert error(full(truth), fit(tensor)) < 1e-9


def scattered(*offsets, width=0.02, noise=0.01):
    """Fluorescence with a ridge at each offset from the diagonal; truth; ridges."""
    rng, emission = np.random.default_rng(0), np.linspace(0, 1, 50)[:, None]
    excitation = np.linspace(0, 0.7, 30)[:, None]
    factors = [
        rng.random((12, RANK)),
        np.exp(-(((emission - [0.4, 0.6, 0.75]) / 0.12) ** 2)),
        np.exp(-(((excitation - [0.15, 0.3, 0.45]) / 0.1) ** 2)),
    ]
    clean, shift = full((None, factors)), emission - excitation.T
    ridges = sum(3 * np.exp(-(((shift - at) / width) ** 2)) for at in offsets)
    tensor = clean + clean.max() * (ridges + noise * rng.standard_normal(clean.shape))
    return tensor, (None, factors), ridges > 0.01


@pytest.mark.filterwarnings("error")
def test_a_ridge_of_scatter():
    tensor, truth, _ = scattered(0)
    assert congruence(fit(tensor), truth) > 0.98


@pytest.mark.filterwarnings("error")
def test_wide_ridges_get_a_warning_whose_advice_works():
    tensor, truth, ridges = scattered(0, 0.12)
    with pytest.warns(UserWarning, match="whole fibres.*mask"):
        fit(tensor, n_iter_max=20)
    assert error(full(truth), fit(tensor, mask=~ridges)) < 0.03


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0.1, 0.22])
def test_noise_does_not_hide_a_wide_ridge(noise):
    tensor, truth, _ = scattered(0, width=0.06, noise=noise)
    with pytest.warns(UserWarning, match="whole fibres.*mask"):
        assert error(full(truth), fit(tensor)) > 1
    fit(scattered(0, noise=noise)[0])


@pytest.mark.filterwarnings("error")
def test_a_background_that_the_rank_lacks_is_no_ridge():
    background = np.random.default_rng(0).standard_normal(SHAPE[1:])
    fit(TENSOR + 0.3 * full(TRUTH).std() * background)


@pytest.mark.filterwarnings("error")
def test_as_many_scattered_outliers_get_no_warning():
    assert fit(spoilt(0.25)[0]).report.outlier_share == pytest.approx(0.25, abs=0.02)


def test_peaks_on_an_exact_background_are_no_outliers():
    _, factors = planted(positive=True)[1]
    factors[0][:15] = 0
    clean = full((None, factors))
    noise = 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
    cp = fit(clean + noise * (clean > 0))
    assert error(clean, cp) < 0.03 and cp.report.outlier_share < 0.01


def test_a_signal_that_passes_for_outliers_gets_a_warning():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 50)[:, None]
    peaks = np.exp(-(((grid - [0.3, 0.5, 0.7]) / 0.05) ** 2))
    tensor = full((None, [rng.random((10, RANK)), peaks, peaks]))
    tensor += 1e-6 * rng.standard_normal(tensor.shape)
    tensor += (
        0.1 * rng.standard_normal(tensor.shape) * (rng.random(tensor.shape) < 0.05)
    )
    with pytest.warns(UserWarning, match="If that is your signal"):
        assert error(tensor, fit(tensor)) > 0.9


def test_every_slice_of_a_long_mode_is_watched():
    tensor, truth, bad = spoilt(0.2, shape=(3000, 20, 15), seed=1)
    noise = 0.1 * (RANK * sum(bad.shape) / np.count_nonzero(~bad)) ** 0.5
    assert error(full(truth), fit(tensor)) < 1.15 * noise


def test_a_long_mode_takes_little_memory():
    tensor, _, _ = spoilt(0.05, shape=(20_000, 20, 15))
    tracemalloc.start()
    fit(tensor)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.6 * tensor.nbytes


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize(
    ("noise", "scale", "last"),
    [(0.1, 1, "float32"), (1e-8, 1, "float64"), (0.1, 1e-200, "float32")],
)
def test_single_precision_serves_only_noisy_data(
    backend, noise, scale, last, monkeypatch
):
    tensor, truth, _ = spoilt(noise=noise)
    in_double, types = host(full(fit(tensor))), []

    def seen(data, *rest):
        types.append(str(data.like.dtype))
        return changed(data, *rest)

    monkeypatch.setattr(robust, "SMALL", tensor.size - 1)
    monkeypatch.setattr(robust_rounds, "changed", seen)
    found = full(fit(tensor * scale)) / scale
    assert types[0].endswith("float32") and types[-1].endswith(last)
    allowed = 0.02 * np.linalg.norm(in_double - full(truth))
    assert np.linalg.norm(found - in_double) < allowed


def test_a_fill_value():
    cp = fit(np.where(BAD, -1e12, TENSOR))
    assert excess(cp, TENSOR, TRUTH, ~BAD) < 1.15
    with pytest.raises(ValueError, match=r'loss="robust".*fill value.*mask'):
        fit(np.where(BAD, 9.97e36, TENSOR).astype("float32"))


@pytest.mark.parametrize(
    ("backend", "wrap"),
    [("pytorch", np.asarray), ("numpy", coo_array)],
    indirect=["backend"],
)
def test_weights_and_gaps(backend, wrap):
    weights = MASK * 4.0 ** (np.arange(SHAPE[2]) % 3)
    clean = full(TRUTH)
    tensor = np.where(BAD, TENSOR, clean + (TENSOR - clean) / np.sqrt(weights + ~MASK))
    cp = fit(wrap(tensor * MASK), mask=wrap(weights))
    assert cp.report.outlier_share == pytest.approx(BAD[MASK].mean(), abs=0.005)
    assert excess(cp, tensor, TRUTH, weights * ~BAD) < 1.15


def test_a_mask_that_all_samples_share():
    mask = np.broadcast_to(MASK[0], SHAPE)
    assert excess(fit(TENSOR, mask=mask), TENSOR, TRUTH, mask & ~BAD) < 1.15


@pytest.mark.parametrize(
    "options",
    [
        {"tensor": CountingSource(TENSOR), "max_memory": "400kB"},
        {"tensor": da.from_array(TENSOR, (12, 10, 18))},
        {"tensor": np.asfortranarray(TENSOR, "float32"), "method": "bcd"},
    ],
    ids=["source", "dask", "single"],
)
def test_other_inputs(options):
    cp = fit(**options)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-5)
    assert excess(cp, TENSOR, TRUTH, ~BAD) < 1.15


def test_a_constraint_and_a_fixed_mode():
    tensor, truth, bad = spoilt(positive=True)
    cp = fit(tensor, non_negative=True)
    assert min(factor.min() for factor in cp.factors) >= 0
    assert excess(cp, tensor, truth, ~bad, non_negative=True) < 1.15
    options = {"init": truth, "fixed_modes": [1]}
    cp = fit(tensor, **options)
    np.testing.assert_array_equal(cp.factors[1], truth[1][1])
    assert excess(cp, tensor, truth, ~bad, **options) < 1.15


def test_rounds_are_the_iterations():
    seen = []
    cp = fit(TENSOR, tol=0, n_iter_max=6, callback=lambda cp, e: seen.append((cp, e)))
    assert cp.report.n_iter == 6 == len(seen) - 1 and not cp.report.converged
    assert all(error(TENSOR, cp) == pytest.approx(e) for cp, e in seen)
    assert fit(TENSOR, callback=lambda *_: True).report.stop_reason == "callback"


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize(("sparsity", "count"), [(500, 500), (0.05, 432)])
def test_sparsity_gives_the_largest_residuals(backend, sparsity, count):
    tensor, seen = np.asfortranarray(TENSOR), []
    (cp, part), errors = randomized_parafac(
        tensor,
        RANK,
        sparsity=sparsity,
        mask=MASK,
        callback=lambda pair, _: seen.append(pair),
        return_errors=True,
        random_state=0,
    )
    residual = (TENSOR - full(cp)) * MASK
    largest = np.abs(residual) >= np.sort(np.abs(residual), None)[-count]
    assert tl.is_tensor(part) and cp.report.loss == "robust" and errors
    np.testing.assert_allclose(host(part), residual * largest, atol=1e-9)
    np.testing.assert_allclose(host(seen[-1][1]), host(part), atol=1e-9)


def test_estimators():
    model = RandomizedParafac(RANK, sparsity=int(BAD.sum()), random_state=0)
    cp, part = model.fit_transform(TENSOR)
    np.testing.assert_array_equal(part != 0, BAD)
    scores = ParafacScores(RANK, sparsity=0.1, random_state=0).fit_transform(TENSOR)
    np.testing.assert_allclose(scores, cp.factors[0], atol=0.01)


@pytest.mark.parametrize("samples", [slice(1), slice(None)])
def test_scores_ignore_outliers(samples):
    tensor, good = TENSOR[samples], ~BAD[samples]
    told = project(TRUTH, tensor, 0, mask=good)
    assert np.abs(project(TRUTH, tensor, 0) - told).max() > 0.1
    np.testing.assert_allclose(
        project(TRUTH, tensor, 0, loss="robust"), told, atol=1e-3
    )


@pytest.mark.parametrize("held_out", [None, 0.2])
def test_ranks_are_judged_without_the_outliers(held_out):
    sweep = rank_sweep(
        TENSOR, [2, 3, 4], loss="robust", held_out=held_out, n_starts=1, random_state=0
    )
    assert sweep.suggested_rank == RANK and sweep.core_consistency[RANK] > 99
    assert sweep.errors[RANK] < 0.5 * sweep.errors[2]


def test_rounds_do_not_chase_the_rounding_of_an_exact_fit():
    tensor, mask = planted((10, 8), 2)[0], random_mask((10, 8))
    report = fit(tensor, 4, mask=mask, stabilize=False, n_starts=1).report
    assert report.converged and report.n_iter < 5 and report.relative_error < 1e-11


def test_rounds_are_no_way_around_n_iter_max(monkeypatch):
    monkeypatch.setattr(stopping, "has_stagnated", lambda *_: False)
    report = fit(TENSOR, n_iter_max=101, n_starts=1).report
    assert report.n_iter == 2 and report.stop_reason == "n_iter_max"


def test_one_search_serves_a_fit(monkeypatch):
    searches, plain = [], squared.search

    def counted(solver, rng):
        searches.append(solver.options.searches)
        return plain(solver, rng)

    monkeypatch.setattr(squared, "search", counted)
    cp = fit(TENSOR, n_starts=3)
    # The others are three preliminary fits, one with a mask, and the later rounds.
    assert len(searches) == 5 + cp.report.n_iter
    assert sum(searches) == 1 and cp.report.n_starts == 3
    assert excess(cp, TENSOR, TRUTH, ~BAD) < 1.15


def test_factors_converge_only_once_a_round_leaves_them_still():
    seen = []
    cp = fit(TENSOR, callback=lambda cp, _: seen.append(cp))
    assert cp.report.factors_converged and congruence(*seen[-2:]) > 1 - 1e-6
    assert not fit(scattered(0)[0], tol=0.1).report.factors_converged
