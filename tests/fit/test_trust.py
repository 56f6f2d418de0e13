"""No cancelling terms, no missed ones, and no stall that passes for convergence."""

import warnings

import numpy as np
import pytest
import tensorly as tl
import tlviz
from tensorly.decomposition import parafac

from tensorly_rcp import RandomizedParafac, randomized_parafac, rank_sweep
from tensorly_rcp._operands.dense.tensor import Dense
from tests import problems
from tests.helpers import RANK, congruence, error, full, planted, wide


def cancellation(cp):
    norms = np.prod([np.linalg.norm(wide(f), axis=0) for f in cp[1]], axis=0)
    return np.sum((norms * wide(cp[0])) ** 2) / np.linalg.norm(full(cp)) ** 2


def noisy(model, level, seed):
    signal = full(model)
    noise = np.random.default_rng(seed).standard_normal(signal.shape)
    return signal + level * np.linalg.norm(signal) / np.linalg.norm(noise) * noise


def without_a_best_fit():
    """Rank 3, but a limit of rank-2 tensors whose terms grow without bound."""
    a, b, c = planted(rank=2)[1][1]
    model = (None, [a[:, [0, 0, 1]], b[:, [0, 1, 0]], c[:, [1, 0, 0]]])
    return noisy(model, 0.1, 0) + 0.2 * planted(rank=1, seed=3)[0]


def test_diverging_terms_are_kept_small_at_next_to_no_cost(backend):
    tensor = without_a_best_fit()
    with pytest.warns(UserWarning, match="cancel each other.*stabilize=True") as caught:
        plain = randomized_parafac(tensor, 2, stabilize=False, tol=1e-9, random_state=0)
    assert len(caught) == 1 and cancellation(plain) > 30
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stable = randomized_parafac(tensor, 2, random_state=0)
    assert cancellation(stable) <= 10
    assert error(tensor, stable) < 1.01 * error(tensor, plain)
    for cp in (plain, stable):
        assert cp.report.cancellation == pytest.approx(cancellation(cp))


@pytest.mark.filterwarnings("ignore:The components cancel")
def test_the_estimator_and_the_sweep_take_stabilize():
    tensor, options = without_a_best_fit(), {"tol": 1e-9, "random_state": 0}
    for stabilize in (True, False):
        options["stabilize"] = stabilize
        fitted = RandomizedParafac(2, **options).fit_transform(tensor)
        swept = rank_sweep(tensor, [2], n_starts=2, **options).models[2]
        assert [cancellation(cp) < 20 for cp in (fitted, swept)] == [stabilize] * 2


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_stabilizer_has_no_units(scale):
    tensor = without_a_best_fit()
    first, second = (
        randomized_parafac(tensor * s, 2, random_state=0) for s in (1, scale)
    )
    assert cancellation(second) == pytest.approx(cancellation(first), rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_ramp_gets_its_exact_model_with_small_terms(seed):
    ramp = np.arange(24000.0).reshape(30, 40, 20)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp = randomized_parafac(ramp, 3, random_state=seed)
    assert error(ramp, cp) < 1e-5 and cancellation(cp) < 100


@pytest.mark.parametrize("positive", [False, True])
def test_a_well_posed_fit_is_the_least_squares_one(positive):
    tensor, truth = planted(noise=0.3, positive=positive)
    best = parafac(tensor, RANK, init=truth, tol=1e-14, n_iter_max=500)
    cp = randomized_parafac(tensor, RANK, random_state=0)
    assert error(tensor, cp) == pytest.approx(error(tensor, best), rel=2e-5)
    assert congruence(cp, best) > 0.9999


@pytest.mark.filterwarnings("ignore:The components cancel")
@pytest.mark.parametrize(
    ("length", "noise"), [(30, 0), (20, 0.01), (30, 0.1), (60, 0.01), (130, 0.05)]
)
def test_cancellation_that_is_in_the_data_stays(length, noise):
    factors = [np.linalg.qr(f)[0] for f in planted((length,) * 3, 4, seed=5)[1][1]]
    cosine = 0.97 ** (1 / 3)
    for factor in factors:
        factor[:, 1] = cosine * factor[:, 0] + np.sqrt(1 - cosine**2) * factor[:, 1]
    truth = (np.array([10, -10, 1, 1.0]), factors)
    tensor = noisy(truth, noise, 1)
    cp = randomized_parafac(tensor, 4, random_state=0)
    # The ridge biases such components a little.
    assert error(tensor, cp) < max(1.002 * error(tensor, truth), 1e-10)
    assert congruence(cp, truth) > 0.995


@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize("seed", range(3))
def test_no_term_is_missed_at_a_high_rank(seed, init):
    tensor, truth = planted((40, 42, 44), 36, 0.3, seed)
    cp = randomized_parafac(tensor, 36, init=init, random_state=seed)
    assert error(tensor, cp) < error(tensor, truth) and cp.report.converged
    further = randomized_parafac(tensor, 36, init=cp, tol=1e-9, random_state=0)
    assert error(tensor, further) > 0.99 * error(tensor, cp)


@pytest.mark.parametrize("seed", [554, 647, 705, 952])
def test_a_missing_term_is_found_where_compression_shows_no_noise_floor(seed):
    rng = np.random.default_rng([2400, 42, seed])
    truth, noise = problems.drawn(3, rng)
    tensor = noisy(truth, noise, rng)
    cp = randomized_parafac(tensor, len(truth[0]), random_state=seed)
    assert error(tensor, cp) < error(tensor, truth)


def test_a_slow_stretch_is_not_taken_for_the_end():
    tensor = np.asarray(
        tlviz.data.simulated_random_cp_tensor((10, 20, 30), 3, seed=0)[1]
    )
    start = parafac(tensor, 3)
    cp = randomized_parafac(tensor, 3, init=start, random_state=0)
    assert error(tensor, start) > 0.1 and error(tensor, cp) < 0.0983


def test_a_real_tensor_fits_as_well_as_with_tensorly_on_every_seed():
    tensor = tl.datasets.load_covid19_serology().tensor
    theirs = error(tensor, parafac(tensor, 6, random_state=0))
    for seed in range(5):
        cp = randomized_parafac(tensor, 6, random_state=seed)
        assert error(tensor, cp) < 1.005 * theirs and cancellation(cp) < 10


@pytest.mark.parametrize("noise", [0, 1e-4, 0.3])
@pytest.mark.parametrize("options", [{"compress_modes": []}, {"n_refine": 0}])
def test_single_precision_products_leave_no_trace(noise, options, monkeypatch):
    tensor, truth = planted((40, 42, 44), 30, noise)
    options = options | {"init": "random", "random_state": 0}
    types, mttkrps = set(), Dense.mttkrps

    def noted(self, *arguments):
        types.add(self.array.dtype.name)
        return mttkrps(self, *arguments)

    monkeypatch.setattr(Dense, "mttkrps", noted)
    cp = randomized_parafac(tensor, 30, **options)
    # Only a small error needs sweeps in double precision.
    assert types == ({"float32"} if noise > 0.1 else {"float32", "float64"})
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), 1e-10, 1e-13)
    assert error(tensor, cp) < max(1.01 * error(tensor, truth), 1e-11)
