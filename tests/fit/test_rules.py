"""Each automatic rule, on a tensor that fares worse once it is switched off."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp import randomized_parafac
from tensorly_rcp._compress import policy as compression
from tensorly_rcp._fit import policy
from tensorly_rcp._operands.dense.tensor import Dense
from tensorly_rcp._operands.sparse import tensor as sparse
from tensorly_rcp._solvers import stopping, sweep
from tests import problems
from tests.helpers import error, full, planted
from tests.problems import power_law

pytestmark = pytest.mark.filterwarnings("ignore:The components cancel")


def waves(shape, count, seed):
    """Harmonics that travel and spread, like a wake; no CP model is best."""
    rng = np.random.default_rng(seed)
    y, x, t = np.ogrid[-1 : 1 : shape[0] * 1j, : 1 : shape[1] * 1j, : 1 : shape[2] * 1j]
    return sum(
        np.exp(-(((y - rng.normal(0, 0.3) * x) / (0.1 + 0.3 * x)) ** 2))
        * np.cos(k * (12 * x - 9 * t) + rng.normal() * y)
        / k**1.5
        for k in range(1, count + 1)
    )


def border(length, noise):
    """Near a limit of rank-2 tensors whose terms grow without bound."""
    a, b, c = planted((length,) * 3, 2)[1][1]
    limit = full((None, [a[:, [0, 0, 1]], b[:, [0, 1, 0]], c[:, [1, 0, 0]]]))
    return problems.add_noise(limit, noise, np.random.default_rng(0))


def noisy_waves():
    clean = waves((100, 120, 60), 10, 1)
    return problems.add_noise(clean, 1, np.random.default_rng(0)), 20, {}


def one_term_missed():
    rng = np.random.default_rng([2500, 42, 170])
    truth, noise = problems.drawn(3, rng)
    tensor = problems.add_noise(tl.cp_to_tensor(truth), noise, rng)
    return tensor, len(truth[0]), {"random_state": 170}


def counts():
    return power_law((1500, 100, 1500), 10_000), 15, {}


#: A tensor, a rank and options.
CASES = {
    "limit": lambda: (border(130, 0.03), 2, {}),
    "waves": lambda: (waves((40, 60, 30), 12, 3), 20, {}),
    "more waves": lambda: (waves((50, 70, 40), 14, 2), 24, {}),
    "noisy waves": noisy_waves,
    "serology": lambda: (tl.datasets.load_covid19_serology().tensor, 16, {}),
    "kernel": lambda: (problems.convolution_kernel(32), 24, {}),
    "pines": lambda: (problems.indian_pines(), 20, {}),
    "many pines": lambda: (problems.indian_pines(), 40, {}),
    "noisy": lambda: (planted((2000, 12, 12), 5, 1.0)[0], 5, {}),
    "one missed": one_term_missed,
    "easy": lambda: (planted((60, 60, 60), 5, 0.1)[0], 5, {}),
    "large": lambda: (planted((130, 130, 130), 10, 0.1)[0], 10, {}),
    "five modes": lambda: (planted((16,) * 5, 6, 0.1)[0], 6, {}),
    "counts": counts,
    "many counts": lambda: (power_law((1500, 250, 1500), 500_000), 10, {}),
}


class Outcome(NamedTuple):
    error: float
    cancellation: float
    lost: float
    sweeps: int
    #: Multiplications in a sweep on the core, and in the products of compression.
    core: int
    products: int


def outcome(case):
    tensor, rank, options = CASES[case]()
    sweeps, products = [], []
    with pytest.MonkeyPatch.context() as patch:

        def count(owner, name, log, size):
            original = getattr(owner, name)

            def counted(*arguments):
                log.append(size(*arguments))
                return original(*arguments)

            patch.setattr(owner, name, counted)

        count(sweep.Sweep, "finish", sweeps, lambda *_: 1)
        for name in ("multiply", "shortened"):
            count(Dense, name, products, lambda t, matrix, _: t.size * len(matrix))
        count(Dense, "unfold", products, lambda t, mode: t.size * t.shape[mode] // 2)
        options = {"random_state": 0} | options
        report = randomized_parafac(tensor, rank, **options).report
    core = math.prod(report.core_shape) * rank
    fit = report.relative_error, report.cancellation, report.compression_error
    return Outcome(*fit, len(sweeps), core, sum(products))


usual = functools.cache(outcome)


@pytest.mark.parametrize(
    ("module", "name", "off", "case", "measure", "worse"),
    [
        (policy, "LEAST_STRENGTH", 0, "limit", "cancellation", 2),
        (policy, "PLAIN_SWEEPS", 0, "waves", "error", 1.005),
        (policy, "USUAL_SIGNAL", 1e-9, "noisy waves", "error", 1.0005),
        (policy, "USUAL_SIGNAL", 1, "pines", "sweeps", 1.2),
        (policy, "OVERHEAD", 0, "serology", "sweeps", 1.5),
        (policy, "MOST_RESTARTS", 0, "waves", "error", 1.005),
        (policy, "RESIDUAL_FRACTION", math.inf, "waves", "error", 1.005),
        (policy, "TRIAL_REACH", 1e9, "more waves", "sweeps", 1.1),
        (policy, "CONTRAST", math.inf, "one missed", "error", 1.005),
        (policy, "CERTAIN_GAIN", math.inf, "waves", "error", 1.005),
        (sweep, "_OVER_RELAXATION", 0, "kernel", "sweeps", 1.2),
        (stopping, "_STALL", math.inf, "easy", "sweeps", 1.2),
        (sparse, "_PER_PARAMETER", math.inf, "counts", "sweeps", 1.2),
        (sparse.Sparse, "detection_floor", 0, "many counts", "sweeps", 1.2),
        (compression, "LARGE_CORE", math.inf, "many pines", "core", 2),
        (compression, "CORE_GROWTH", math.inf, "five modes", "core", 2),
        (compression, "FIRST_OVERSAMPLES", 10, "large", "products", 1.2),
        (compression, "SMALL", math.inf, "large", "products", 1.2),
        (compression, "REFINED_POWER_ITERATIONS", 0, "noisy", "sweeps", 1.2),
        (compression, "GRAM_ITERATIONS", 1, "pines", "lost", 1.02),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_worse_without(module, name, off, case, measure, worse, monkeypatch):
    before = getattr(usual(case), measure)
    monkeypatch.setattr(module, name, off)
    assert getattr(outcome(case), measure) > worse * before


@pytest.mark.parametrize(
    ("tensor", "rank", "off", "is_enough"),
    [
        (planted(noise=0.1)[0], 3, 0, True),
        (waves((20, 30, 15), 6, 3), 5, math.inf, False),
    ],
    ids=["noise", "structure"],
)
def test_one_start_is_enough_if_it_leaves_noise(
    tensor, rank, off, is_enough, monkeypatch
):
    def starts():
        return randomized_parafac(tensor, rank, random_state=0).report.n_starts

    assert (starts() == 1) == is_enough
    monkeypatch.setattr(policy, "LIKE_NOISE", off)
    assert (starts() == 1) != is_enough


def test_low_rank_data_is_refined_in_one_pass(monkeypatch):
    """The first sweep reuses the first compression, and forecasts that it is enough."""
    (tensor, truth), passes = planted((130, 130, 130), 10, 0.1), []
    mttkrps = Dense.mttkrps

    def counted(self, factors, modes):
        passes.extend(modes if self.size == tensor.size else ())
        return mttkrps(self, factors, modes)

    monkeypatch.setattr(Dense, "mttkrps", counted)
    cp = randomized_parafac(tensor, 10, random_state=0)
    assert len(passes) == 1 and error(tensor, cp) < error(tensor, truth)


def test_a_core_is_not_trimmed_if_its_size_was_asked_for_or_is_final():
    tensor = problems.indian_pines()
    for options in ({"n_oversamples": 10}, {"n_refine": 0}):
        cp = randomized_parafac(tensor, 40, random_state=0, **options)
        assert min(cp.report.core_shape) >= 48
