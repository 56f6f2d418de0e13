"""The prior that is learned from counts with gaps, judged on the hidden entries."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.sparse import coo_array

from tensorly_rcp import project, randomized_parafac, rank_sweep
from tensorly_rcp._solvers.descent import Allocation
from tensorly_rcp._solvers.gamma import LearnedGamma
from tests.helpers import RANK, SHAPE, error, full, host, random_mask


def rates(seed=0, shape=SHAPE, size=1.0):
    rng = np.random.default_rng(seed)
    return size * full((None, [rng.gamma(1, 1, (n, RANK)) for n in shape]))


def fit(tensor, rank=RANK, **options):
    options = {"loss": "poisson", "n_starts": 1, "random_state": 0} | options
    return randomized_parafac(tensor, rank, **options)


RATES = rates()
COUNTS = np.random.default_rng(0).poisson(RATES).astype(float)
UNDERSAMPLED_RATIO = random_mask(hidden=0.92)


@pytest.mark.parametrize("shape", [0.1, 1.0, 20.0])
def test_the_learned_shape_is_the_most_likely(shape):
    rng = np.random.default_rng(0)
    exposure = np.full((1, 400), 8.0)
    counts = rng.poisson(exposure * rng.gamma(shape, 1 / shape, 400)).astype(float)
    prior = LearnedGamma((0,), [np.full(400, 1 / 400)], 1.0, 1.0, 1.0)
    for _ in range(300):
        prior = prior.learned([counts], {0: Allocation(counts, exposure)}, 1.0)

    def cost(size):
        return -stats.nbinom.logpmf(counts, size, size / (size + counts.mean())).sum()

    best = minimize_scalar(cost, bounds=(0.01, 100)).x
    assert prior.shapes[0].item() == pytest.approx(best, rel=0.3 if shape > 1 else 0.03)


@pytest.mark.parametrize("rank", [12, 21], ids=["Fisher scoring", "multiplicative"])
def test_sparse_components_survive_a_mask(rank):
    rng, truth = np.random.default_rng(3), np.zeros((36, 24, 36))
    for k in range(12):
        truth[3 * k : 3 * k + 3, 2 * k : 2 * k + 2, 3 * k : 3 * k + 3] = 5
    mask = rng.random(truth.shape) > 0.1
    assert error(truth, fit(rng.poisson(truth), rank, mask=mask, n_starts=2)) < 0.52


@pytest.mark.parametrize("wrap", [np.asarray, coo_array])
@pytest.mark.parametrize("size", [1e2, 1e4, 1e7])
def test_scores_of_large_counts_converge(size, wrap):
    rng = np.random.default_rng(0)
    truth = size * full((None, [rng.random((n, RANK)) + 0.2 for n in SHAPE]))
    counts, mask = rng.poisson(truth).astype(float), random_mask()
    cp = fit(counts, mask=mask)
    scores = project(cp, wrap(counts), 0, loss="poisson", mask=wrap(mask))
    assert error(truth, (None, [scores, *cp.factors[1:]])) < 1.1 * error(truth, cp)


def test_few_observed_counts(backend):
    cp = fit(COUNTS, mask=UNDERSAMPLED_RATIO)
    assert cp.report.converged and error(RATES, cp, ~UNDERSAMPLED_RATIO) < 0.4
    assert cp.report.relative_error == pytest.approx(
        error(COUNTS, cp, UNDERSAMPLED_RATIO)
    )


def test_a_generous_rank_costs_little_unless_stabilize_is_off():
    right, generous = (
        error(RATES, fit(COUNTS, r, mask=UNDERSAMPLED_RATIO)) for r in (RANK, 10)
    )
    plain = fit(COUNTS, 10, mask=UNDERSAMPLED_RATIO, stabilize=False, n_iter_max=200)
    assert generous < 1.2 * right and error(RATES, plain) > 10 * right


def trials(seed):
    """Spike counts by neuron, time and trial, their rates, and where trials last."""
    rng, times = np.random.default_rng(seed), np.arange(30)[:, None]
    courses = np.exp(-(((times - [6, 15, 24]) / 4.5) ** 2)) + 0.05
    truth = full(
        (None, [rng.gamma(1, 1, (25, 3)), courses, rng.gamma(4, 0.2, (20, 3))])
    )
    mask = np.broadcast_to(times < [30, *rng.integers(10, 31, 19)], truth.shape)
    return rng.poisson(truth), truth, mask


@pytest.mark.parametrize("rank", [3, 6])
def test_spike_counts_in_trials_of_unequal_length(rank):
    ratios = []
    for counts, truth, mask in map(trials, range(3)):
        squares = fit(counts, rank, mask=mask, loss="squared", non_negative=True)
        own = fit(counts, rank, mask=mask)
        ratios.append(error(truth, own, ~mask) / error(truth, squares, ~mask))
    assert np.median(ratios) < 0.9


def test_scores_that_a_short_trial_leaves_open_are_about_the_mean():
    counts, _, mask = trials(0)
    _, courses, gains = fit(counts, mask=mask).factors
    late, short = courses.argmax(axis=0).argmax(), ~mask[0, 14]
    assert gains[short, late].mean() == pytest.approx(gains[:, late].mean(), rel=0.1)


def test_overdispersed_counts_are_not_overfitted():
    rng, truth = np.random.default_rng(0), rates(size=100)
    counts = rng.poisson(truth * rng.gamma(5, 1 / 5, SHAPE))
    assert error(truth, fit(counts, 10, mask=UNDERSAMPLED_RATIO)) < 0.5


@pytest.mark.parametrize("size", [1e-200, 1e-3, 1e200])
def test_rates_that_are_no_counts_stay_exact_in_any_units(size):
    cp = fit(size * RATES, mask=random_mask(hidden=0.82), n_iter_max=300)
    assert error(size * RATES, cp) < 1e-3


def test_the_size_of_the_weights_changes_nothing():
    plain, light = (
        fit(COUNTS, mask=w * UNDERSAMPLED_RATIO, n_iter_max=20) for w in (1, 1e-4)
    )
    np.testing.assert_allclose(full(light), full(plain), rtol=1e-6)


def test_an_empty_slice_gets_the_mean_row():
    mask = random_mask()
    mask[:, 4] = False
    with pytest.warns(UserWarning, match="mask hides all of 1"):
        factor = host(fit(COUNTS, mask=mask).factors[1])
    np.testing.assert_allclose(factor[4], factor.mean(axis=0), rtol=0.02)


def test_no_counts_give_a_model_of_zeros():
    assert not full(fit(0 * COUNTS, mask=UNDERSAMPLED_RATIO)).any()


def test_held_out_errors_stay_level_above_the_rank():
    options = {"loss": "poisson", "n_starts": 1, "random_state": 0}
    mask = random_mask(hidden=0.85)
    sweep = rank_sweep(COUNTS, [1, RANK, 6], mask=mask, held_out=0.3, **options)
    low, right, high = sweep.held_out_errors.values()
    assert right < low and high < 1.05 * right
