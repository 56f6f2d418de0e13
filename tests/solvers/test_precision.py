"""In a swamp the gains are lost in single precision, which must not end a run."""

import numpy as np
import pytest

from tensorly_rcp import randomized_parafac
from tensorly_rcp._fit import policy
from tensorly_rcp._solvers import METHODS
from tensorly_rcp._solvers.loop import Iterate, Run, Step, iterate
from tensorly_rcp._solvers.stopping import factors_still, never
from tests.helpers import RANK, congruence, full, planted


def collinear(seed):
    rng = np.random.default_rng(seed)
    factors = [
        0.97**0.5 * rng.standard_normal((70, 1))
        + 0.03**0.5 * rng.standard_normal((70, 5))
        for _ in range(3)
    ]
    tensor = full((None, factors))
    return tensor + 0.1 * tensor.std() * rng.standard_normal(tensor.shape)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_large_core_gets_the_factors_of_double_precision(seed, monkeypatch):
    options = {"compress_modes": [], "n_starts": 1, "random_state": seed}
    mixed = randomized_parafac(collinear(seed), 5, **options)
    monkeypatch.setattr(policy, "SINGLE_COST", np.inf)
    double = randomized_parafac(collinear(seed), 5, **options)
    assert mixed.report.errors != double.report.errors
    assert congruence(mixed, double) > 0.999


class Rising(Step):
    def __init__(self, rise):
        self.rise = rise

    def __call__(self, current, previous, momentum, strength):
        error = current.error + self.rise
        return Iterate([], error, error, turn=0.01, rounding=1e-6)


@pytest.mark.parametrize(("rise", "stalled"), [(1e-7, False), (1e-5, True)])
def test_a_step_without_gain_still_counts_as_movement(rise, stalled):
    run = iterate(Rising(rise), Run(Iterate([], 0.1, 0.1)), 5, never)
    assert run.stalled == stalled and not factors_still(run)


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_large_core(method, non_negative, monkeypatch):
    tensor = planted(noise=0.1, positive=non_negative)[0]
    options = {"method": method, "non_negative": non_negative, "random_state": 0}
    double = randomized_parafac(tensor, RANK, **options)
    monkeypatch.setattr(policy, "SINGLE_COST", 0)
    assert congruence(randomized_parafac(tensor, RANK, **options), double) > 0.9999
