"""The paper's bound, ratios and synthetic data."""

import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp import (
    compress,
    compression_ratio,
    datasets,
    error_bound,
    randomized_parafac,
)
from tests.helpers import congruence, error, full, host, planted


def test_the_bound_is_theorem_1(backend):
    tensor, _ = planted(rank=8)
    tails = [
        np.linalg.svd(np.moveaxis(tensor, m, 0).reshape(n, -1))[1][4:]
        for m, n in enumerate(tensor.shape)
    ]
    expected = np.sqrt(1 + 4 / 2) * np.linalg.norm(np.concatenate(tails))
    assert error_bound(tl.tensor(tensor), 4, 3) == pytest.approx(expected)
    assert error_bound(tensor * 1e200, 4, 3) == pytest.approx(expected * 1e200)


@pytest.mark.parametrize("rank", [2, 5, 7])
def test_the_bound_holds_on_average(rank):
    tensor, _ = planted(rank=10)
    errors = [
        compress(tensor, rank, n_oversamples=2, n_power_iter=0, random_state=seed).error
        for seed in range(20)
    ]
    assert np.mean(errors) * np.linalg.norm(tensor) < error_bound(tensor, rank, 2)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((np.ones((3, 3)), 1, 2), "rank"),
        ((np.ones((3, 3)), 2, 1), "n_oversamples"),
        ((np.ones((3, 3), complex), 2, 2), "real"),
        ((np.full((3, 3), np.nan), 2, 2), "NaN"),
    ],
)
def test_the_bounds_conditions(arguments, name):
    with pytest.raises(ValueError, match=name):
        error_bound(*arguments)


def test_the_papers_compression_ratios():
    assert round(compression_ratio((100, 100, 100), 4), 2) == 830.56
    assert round(compression_ratio((199, 449, 151), 30), 2) == 562.17
    with pytest.raises(ValueError, match="shape"):
        compression_ratio((3, 0), 1)
    with pytest.raises(ValueError, match="rank"):
        compression_ratio((3, 3), 0)


def test_low_rank_has_the_stated_noise(backend):
    tensor, truth = datasets.low_rank((9, 8, 7), 2, noise=0.25, random_state=0)
    assert tl.is_tensor(tensor) and truth.rank == 2
    signal = full(truth)
    assert np.linalg.norm(host(tensor) - signal) == pytest.approx(
        0.25 * np.linalg.norm(signal)
    )
    again, other = (
        datasets.low_rank((9, 8, 7), 2, noise=0.25, random_state=s)[0] for s in (0, 1)
    )
    assert np.array_equal(host(tensor), host(again)) and not np.allclose(
        host(tensor), host(other)
    )


def test_the_noisy_toy_video():
    video, truth = datasets.toy_video(noise=1.0, random_state=0)
    clean = full(truth)
    for factor in truth.factors:
        assert np.linalg.cond(factor / np.linalg.norm(factor, axis=0)) < 2
    cp = randomized_parafac(video, 4, random_state=0)
    assert error(clean, cp) <= 0.018 and congruence(cp, truth) > 0.99
    paper = {
        "method": "deflation",
        "init": "svd",
        "n_oversamples": 10,
        "random_state": 0,
    }
    without, with_two = (
        error(clean, randomized_parafac(video, 4, n_power_iter=q, **paper))
        for q in (0, 2)
    )
    assert 0.42 < without < 0.56 and with_two < 0.02
