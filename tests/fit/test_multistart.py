"""Every seed gives the best model's factors, and says whether they had come to rest."""

import functools
import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from scipy.special import xlogy
from sklearn.datasets import load_digits
from tensorly.decomposition import non_negative_parafac_hals

from tensorly_rcp import randomized_parafac, rank_sweep
from tensorly_rcp._compress import policy as compression
from tensorly_rcp._fit import policy
from tensorly_rcp._fit.starts import variations
from tests.helpers import RANK, congruence, error, full, planted, random_mask
from tests.problems import add_noise, collinear_model
from tests.sparse.containers import as_sparse


@functools.cache
def digits():
    """Non-negative rank 4 has several minima, and the best of TensorLy's runs."""
    tensor = load_digits().images
    options = {"init": "random", "tol": 1e-9, "n_iter_max": 100}
    runs = [
        non_negative_parafac_hals(tensor, 4, random_state=s, **options)
        for s in range(6)
    ]
    return tensor, min(runs, key=lambda cp: error(tensor, cp))


def test_every_seed_gives_the_best_factors(monkeypatch):
    tensor, best = digits()

    def hits():
        fits = (
            randomized_parafac(tensor, 4, non_negative=True, random_state=s)
            for s in range(5)
        )
        return [congruence(cp, best) > 0.98 for cp in fits]

    assert all(hits())
    monkeypatch.setattr(policy, "BUDGET", 0)
    assert not all(hits())


def rivals(seed):
    """Six orthogonal components of much the same size, of which three are best."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(f)[0] for f in planted(rank=6, seed=seed)[1][1]]
    weights = np.array([1.2, 1.15, 1.1, 1, 1, 1])
    tensor = full((weights, factors))
    best = weights[:RANK], [factor[:, :RANK] for factor in factors]
    return tensor + 0.001 * rng.standard_normal(tensor.shape), best


@pytest.mark.parametrize("kind", ["dense", "masked", "sparse"])
def test_the_best_of_many_minima_is_found(backend, kind):
    tensor, best = rivals(0)
    mask = random_mask(hidden=0.02) if kind == "masked" else None
    given = as_sparse(tensor) if kind == "sparse" else tensor
    cp = randomized_parafac(given, RANK, mask=mask, init="random", random_state=0)
    assert congruence(cp, best) > 0.98
    starts = policy.MOST_STARTS * (2 if kind == "masked" else 1)
    assert cp.report.n_starts == starts and cp.report.factors_converged


def test_a_residual_of_noise_needs_no_further_start():
    report = randomized_parafac(planted(noise=0.3)[0], RANK, random_state=0).report
    assert report.n_starts == 1 and report.factors_converged


def test_unless_the_model_is_hardly_stronger():
    tensor, _ = planted(noise=10)
    assert randomized_parafac(tensor, RANK, random_state=0).report.n_starts > 1


@pytest.mark.parametrize("loss", ["squared", "robust", "poisson"])
@pytest.mark.parametrize("n_starts", [1, 5])
def test_an_explicit_number_of_starts_is_reported(loss, n_starts):
    tensor = np.random.default_rng(0).poisson(5 * planted(positive=True)[0])
    cp = randomized_parafac(tensor, RANK, loss=loss, n_starts=n_starts, random_state=0)
    assert cp.report.n_starts == n_starts and cp.report.factors_converged


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"n_iter_max": 12}])
def test_a_flat_error_is_not_taken_for_still_factors(options):
    tensor = tl.datasets.load_covid19_serology().tensor
    early = randomized_parafac(tensor, 4, n_starts=1, random_state=0, **options)
    done = randomized_parafac(tensor, 4, n_starts=1, random_state=0)
    for cp, still in [(early, False), (done, True)]:
        further = randomized_parafac(tensor, 4, init=cp, tol=1e-11, random_state=0)
        assert cp.report.factors_converged == (congruence(cp, further) > 0.99) == still
    assert early.report.converged or "tol" not in options


def test_a_noisy_tensor_has_its_bases_found_again(monkeypatch):
    factors = planted((140,) * 3, 10)[1][1]
    clean = full((1 / np.arange(1, 11), factors))
    tensor = clean + 3 * clean.std() * np.random.default_rng(0).normal(size=clean.shape)
    distance = error(clean, randomized_parafac(tensor, 10, random_state=0))
    monkeypatch.setattr(compression, "NOISY", np.inf)
    assert distance < 0.95 * error(
        clean, randomized_parafac(tensor, 10, random_state=0)
    )


def test_peaked_counts_reach_the_planted_deviance():
    rng = np.random.default_rng(16)
    shape, rank = rng.integers(10, 35, 3), int(rng.integers(3, 8))
    weights = rng.uniform(1000, 8000) * rng.dirichlet(np.full(rank, 3))
    evenness = (np.full(n, rng.choice([0.05, 0.15, 0.3])) for n in shape)
    rates = full((weights, [rng.dirichlet(alpha, rank).T for alpha in evenness]))
    counts = rng.poisson(rates)
    floor = 2 * (xlogy(counts, counts) - xlogy(counts, rates) - counts + rates).sum()
    cp = randomized_parafac(counts, rank, loss="poisson", random_state=16)
    assert cp.report.deviance < floor


def test_the_suggested_rank_depends_on_neither_the_seed_nor_the_last_rank():
    tensor = np.nan_to_num(tl.datasets.load_IL2data().tensor)
    sweeps = [
        rank_sweep(tensor, range(1, 5 + seed), random_state=seed) for seed in range(3)
    ]
    assert len({sweep.suggested_rank for sweep in sweeps}) == 1


@pytest.mark.parametrize("n_starts", ["auto", 12])
def test_starts_stay_within_max_memory(n_starts):
    rng, shape, budget = np.random.default_rng(0), (3000, 10, 8), 4_000_000
    tensor = rng.random(shape)
    options = {"non_negative": True, "n_iter_max": 15, "max_memory": budget}
    tracemalloc.start()
    cp = randomized_parafac(tensor, 2, n_starts=n_starts, random_state=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget and cp.report.n_starts > 1


def test_gaps_get_more_starts_only_where_minima_differ(monkeypatch):
    tensor = tl.datasets.load_kinetic().tensor[:, :, :, ::4]
    options = {"mask": random_mask(tensor.shape, 0.1), "random_state": 0}
    one, four = (randomized_parafac(tensor, rank, **options) for rank in (1, 4))
    assert one.report.n_starts <= policy.MOST_STARTS < four.report.n_starts
    monkeypatch.setattr(policy, "SIGNIFICANT_GAIN", 1e9)
    assert (
        randomized_parafac(tensor, 4, **options).report.n_starts <= policy.MOST_STARTS
    )


def test_a_stalled_fit_has_not_converged_its_factors(monkeypatch):
    """Only a large float32 tensor is multiplied in single precision."""
    monkeypatch.setattr(compression, "SMALL", 0)
    options = {"compress_modes": [], "init": "random", "n_starts": 1}
    for seed in range(3, 13, 2):
        rng = np.random.default_rng(seed)
        truth = collinear_model([30] * 3, 4, 0.99, rng)
        tensor = add_noise(full(truth), 1e-3, rng).astype(np.float32)
        cp = randomized_parafac(tensor, 4, random_state=seed, **options)
        assert congruence(cp, truth) > 0.95 or not cp.report.factors_converged


def test_a_drift_on_the_core_is_not_lost_in_refinement():
    """Refinement begins without momentum, so its first turns are small in any case."""
    rng, x = np.random.default_rng(2), np.linspace(0, 1, 60)[:, None]
    emission = np.exp(-(((x - [0.3, 0.45, 0.6]) / 0.15) ** 2))
    excitation = np.exp(-(((x[::2] - [0.3, 0.5, 0.6]) / 0.2) ** 2))
    clean = full((None, [rng.random((5, 3)), emission, excitation]))
    tensor = add_noise(clean, 0.02, rng) + 0.05 * np.tri(60, 30)
    cp = randomized_parafac(tensor, 5, n_iter_max=120, random_state=0)
    further = randomized_parafac(tensor, 5, init=cp, tol=1e-12)
    assert cp.report.converged and congruence(cp, further) < 0.99
    assert not cp.report.factors_converged


@pytest.mark.parametrize("loss", ["squared", "robust", "poisson"])
def test_the_factors_converge_only_if_the_fit_does(loss):
    tensor = np.random.default_rng(0).poisson(50 * planted(positive=True)[0])
    options = {"loss": loss, "tol": 0, "n_iter_max": 40, "n_starts": 1}
    report = randomized_parafac(tensor, 1, random_state=0, **options).report
    assert not report.converged and not report.factors_converged


def test_a_variation_keeps_the_other_components():
    rng = np.random.default_rng(0)
    solution, other = ([rng.random((4, n)) for n in (5, 6, 7)] for _ in range(2))
    varied = list(variations(solution, iter([other] * 8), rng))
    replaced = np.array(
        [[(a != b).any(1) for a, b in zip(v, solution)] for v in varied]
    )
    assert (replaced == replaced[:, :1]).all()
    assert (replaced[:4, 0] == np.eye(4)).all() and (replaced[4:, 0].sum(1) == 2).all()
