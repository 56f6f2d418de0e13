"""Standard errors, against planted loadings and against full refits."""

import pickle

import dask.array
import numpy as np
import pytest
import tensorly as tl
import xarray as xr

import tensorly_rcp as rcp
from tensorly_rcp import bootstrap
from tensorly_rcp._bootstrap import core, refits
from tensorly_rcp._fit.losses import LOSSES
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    assert_same_factors,
    full,
    host,
    planted,
    random_mask,
)
from tests.sparse.containers import as_sparse

TENSOR, TRUTH = planted(noise=0.3)


def like(model, other, mode):
    """The loadings of `other` with the order, the signs and the norms of `model`."""
    own, theirs = host(model[1][mode]), host(other[1][mode])
    theirs = theirs / np.linalg.norm(theirs, axis=0)
    theirs = theirs[:, abs(own.T @ theirs).argmax(axis=1)]
    return theirs * np.sign((own * theirs).sum(axis=0)) * np.linalg.norm(own, axis=0)


@pytest.mark.parametrize("varies", [(1, 1, 1), (1, 30, 25), (40, 1, 1)], ids=str)
def test_intervals_cover_the_truth_whatever_the_noise(varies):
    covered = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        truth = np.array([1, 0.5, 0.2]), planted((40, 30, 25), seed=seed)[1][1]
        noise = rng.normal(size=(40, 30, 25)) * rng.lognormal(0, 0.7, varies)
        tensor = full(truth) + 0.3 * full(truth).std() * noise / noise.std()
        result = bootstrap(tensor, RANK, random_state=seed)
        for mode in (1, 2):
            (lower, upper), own = result.interval(mode), like(result.model, truth, mode)
            covered += list(((lower < own) & (own < upper)).flat)
    assert 0.92 < np.mean(covered) < 0.98


def test_real_data_has_the_errors_of_full_refits():
    tensor = tl.datasets.load_covid19_serology().tensor
    result, rng = bootstrap(tensor, 2, random_state=0), np.random.default_rng(0)
    fits = [
        rcp.randomized_parafac(
            rng.choice(tensor, len(tensor)), 2, n_starts=1, random_state=0
        )
        for _ in range(60)
    ]
    for mode in (1, 2):
        expected = np.std([like(result.model, cp, mode) for cp in fits], axis=0)
        assert 0.8 < np.median(result.standard_errors[mode] / expected) < 1.25


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (TENSOR, {"mode": 1, "normalize_factors": True}),
        (planted(noise=0.1, positive=True)[0], {"non_negative": True, "mode": 2}),
        (planted(noise=0.3, dtype=complex)[0], {}),
        (1e30 * planted((20, 16, 5, 4), noise=0.3)[0], {}),
    ],
    ids=["middle", "non-negative", "complex", "four modes"],
)
def test_the_core_gives_what_refits_give(tensor, options, monkeypatch):
    options = options | {"n_resamples": 12, "random_state": 0}
    quick = bootstrap(tensor, RANK, **options)
    monkeypatch.setattr(core, "suits", lambda *_: False)
    slow = bootstrap(tensor, RANK, **options)
    np.testing.assert_allclose(quick.congruence, slow.congruence, atol=2e-3)
    for found, expected in zip(quick.standard_errors, slow.standard_errors):
        if expected is not None:
            assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_on_each_backend(backend):
    result = bootstrap(tl.tensor(TENSOR), RANK, n_resamples=20, random_state=0)
    assert_same_factors(
        result.model, rcp.randomized_parafac(tl.tensor(TENSOR), RANK, random_state=0)
    )
    assert all(map(tl.is_tensor, result.model.factors))
    assert result.standard_errors[0] is None and result.congruence.shape == (20, RANK)
    deviations = host(result.model.factors[1]) - like(result.model, TRUTH, 1)
    assert 0.7 < np.std(deviations / result.standard_errors[1]) < 1.4
    assert "unstable" not in str(pickle.loads(pickle.dumps(result)))


RATES, PARTS = planted((16, 10, 8), 2, positive=True)
COUNTS = np.random.default_rng(0).poisson(20 * RATES) + 0.0
FEW = {"rank": 2, "n_resamples": 8, "n_starts": 1, "random_state": 0}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("mask", [None, random_mask(RATES.shape)], ids=["all", "mask"])
def test_every_loss(loss, mask):
    rng = np.random.default_rng(0)
    tensor = {
        "bernoulli": rng.random(RATES.shape) < 1 - 1 / (1 + RATES),
        "gamma": (RATES + 0.1) * rng.gamma(50, 0.02, RATES.shape),
    }.get(loss, COUNTS)
    options = FEW | {"rank": 1, "n_resamples": 2, "loss": loss, "mask": mask}
    result = bootstrap(tensor, **options)
    sizes = np.linalg.norm(result.standard_errors[1]) / np.linalg.norm(
        result.model[1][1]
    )
    assert result.model.report.loss == loss and 1e-3 < sizes < 0.7


@pytest.mark.parametrize(
    "changes",
    [
        {"tensor": as_sparse(COUNTS)},
        {"tensor": as_sparse(COUNTS), "mask": as_sparse(np.ones(COUNTS.shape))},
        {"tensor": CountingSource(COUNTS), "max_memory": "300kB"},
        {"tensor": dask.array.from_array(COUNTS, (8, 10, 8)), "n_resamples": 3},
        {"smoothness": {1: 1e-6}},
        {"method": "bcd"},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_containers_and_options_give_the_same_errors(changes):
    options = FEW | {"tensor": COUNTS, "normalize_factors": True} | changes
    found = bootstrap(**options).standard_errors[2]
    plain = FEW | {key: options[key] for key in ("n_resamples", "normalize_factors")}
    expected = bootstrap(COUNTS, **plain).standard_errors[2]
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


def test_a_component_of_noise_is_unstable_and_a_vanished_one_has_no_error():
    assert "anything: component 3." in str(bootstrap(TENSOR, 4, random_state=0))
    result = bootstrap(TENSOR, 4, n_resamples=3, denoise=True, random_state=0)
    assert "Vanished from the model: component 3" in str(result)
    assert np.isnan(result.standard_errors[1]).any(axis=0).tolist() == [0, 0, 0, 1]
    assert not result.congruence[:, 3].any()


@pytest.mark.parametrize("mask", [None, random_mask(hidden=0.05)], ids=["all", "mask"])
def test_a_rival_minimum_shows_as_instability(mask, monkeypatch):
    # Of two equal components, each is the better one in about half of the resamples.
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.normal(size=(length, 2)))[0] for length in SHAPE]
    tensor = full((None, factors)) + 1e-3 * rng.normal(size=SHAPE)
    options = {"n_resamples": 12, "mask": mask, "random_state": 0}
    assert "unstable" in str(bootstrap(tensor, 1, **options))
    monkeypatch.setattr(refits, "_MOST_RIVALS", 0)
    assert "unstable" not in str(bootstrap(tensor, 1, **options))


def test_labels_and_slices_that_few_samples_have():
    data = xr.DataArray(COUNTS.copy(), dims=["sample", "b", "c"])
    data[:, 0] = data[2:, 1] = data[5] = np.nan
    with pytest.warns(rcp.EmptySliceWarning):
        result = bootstrap(data, mode="sample", mask=data.notnull(), **FEW)
    lower, upper = result.interval("b", 0.5)
    assert np.flatnonzero(np.isnan(lower).any(axis=1)).tolist() == [0]
    assert (result.interval("b")[1] > upper)[1:].all()
    assert "resamples of sample" in str(result) and "nan" not in str(result)


def test_few_samples_give_a_warning():
    with pytest.warns(rcp.UsageWarning, match="only 9 samples"):
        bootstrap(TENSOR[:9], RANK, n_resamples=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bootstrap(TENSOR[:1], 1), "another mode"),
        (lambda: bootstrap(TENSOR, 1, mode=3), "modes are 0 to 2"),
        (lambda: bootstrap(TENSOR, 1, n_resamples=1), "n_resamples"),
        (lambda: bootstrap(TENSOR, 1, n_resample=9), "did you mean 'n_resamples'"),
        (lambda: bootstrap(TENSOR, 1, sparsity=0.1), "robust"),
        (lambda: bootstrap(rcp.compress(TENSOR, 1), 1), "must be an array"),
        (lambda: bootstrap(COUNTS, **FEW).interval(0), "was resampled"),
        (lambda: bootstrap(COUNTS, **FEW).interval(1, 95), "level is 95"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("shape", "rank"), [((20, 9), 2), ((20, 1, 9), 2), ((20, 3, 2), 7)]
)
def test_a_model_that_cannot_be_unique_gives_a_warning(shape, rank):
    with pytest.warns(rcp.UsageWarning, match="not unique"):
        bootstrap(planted(shape)[0], rank, n_resamples=2, n_iter_max=5)
