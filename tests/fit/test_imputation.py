"""Searches on imputed data reach the model that exact sweeps reach."""

import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp import randomized_parafac
from tensorly_rcp._fit import imputation, policy
from tensorly_rcp._fit.strategies.imputed import Imputed
from tensorly_rcp._fit.strategies.observed import Observed
from tensorly_rcp._fit.strategies.shared import NearlySharedMask
from tests.helpers import congruence, error, full, planted, random_mask
from tests.problems import add_noise

SHAPE = (60, 50, 40)
BAND = np.tri(*SHAPE[1:], 8, dtype=bool)


@pytest.fixture
def searched(monkeypatch):
    """The type of the strategy on which each search ran."""
    kinds, before_search = [], imputation.before_search

    def noted(*arguments):
        strategy = before_search(*arguments)
        kinds.append(type(strategy))
        return strategy

    monkeypatch.setattr(imputation, "before_search", noted)
    return kinds


def graded(seed, noise=0.1):
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in SHAPE]
    truth = np.geomspace(1, 0.05, 4), factors
    return add_noise(full(truth), noise, rng), truth


@pytest.mark.parametrize("options", [{}, {"non_negative": True}], ids=str)
@pytest.mark.parametrize("hidden", [1e-3, 0.2])
def test_a_nearly_shared_mask_gives_the_exact_fit(hidden, options, searched):
    tensor = planted(SHAPE, 3, 0.05, positive=True)[0]
    mask = BAND & random_mask(SHAPE, hidden)
    options = options | {"mask": mask, "random_state": 0}
    cp = randomized_parafac(np.where(mask, tensor, np.nan), 3, **options)
    exact = randomized_parafac(tensor, 3, compress_modes=[], **options)
    assert searched == [NearlySharedMask, Observed]
    assert congruence(cp, exact) > 0.9999
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))


def test_a_nearly_shared_mask_on_each_backend(backend, searched):
    tensor, truth = planted(SHAPE, 3, 0.05)
    weights = BAND * random_mask(SHAPE, 0.1) * np.linspace(1, 2, SHAPE[2])
    cp = randomized_parafac(tl.tensor(tensor), 3, mask=weights, init=truth)
    assert searched == [NearlySharedMask] and congruence(cp, truth) > 0.999


def test_a_band_that_moves_from_sample_to_sample_is_not_imputed(searched):
    first, second = np.ogrid[: SHAPE[0], : SHAPE[1]]
    mask = (abs(first - second) > 5)[:, :, None] & (
        np.arange(SHAPE[2]) != first[..., None]
    )
    mask &= abs(second[..., None] - np.arange(SHAPE[2])) > 2
    randomized_parafac(planted(SHAPE, 3, 0.05)[0], 3, mask=mask, random_state=0)
    assert searched == [Observed]


@pytest.mark.parametrize("noise", [0.1, 0])
@pytest.mark.parametrize("seed", range(3))
def test_a_weak_component_outlasts_imputation(seed, noise, searched):
    tensor, truth = graded(seed, noise)
    cp = randomized_parafac(tensor, 4, mask=random_mask(SHAPE, 0.25), random_state=seed)
    assert searched[0] is Imputed and error(full(truth), cp) < 0.12 * noise + 1e-8


def test_imputation_that_diverges_is_given_up(searched, monkeypatch):
    monkeypatch.setattr(policy, "IMPUTABLE", 0.1)
    tensor, truth = graded(0)
    cp = randomized_parafac(tensor, 4, mask=random_mask(SHAPE, 0.6), random_state=0)
    assert searched == [Observed] and error(full(truth), cp) < 0.015
