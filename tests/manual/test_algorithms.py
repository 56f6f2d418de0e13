"""With the paper's settings, the package gives the models of its literal algorithms."""

from types import SimpleNamespace

import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp import compress, randomized_parafac
from tensorly_rcp._input.arguments.checks import generator
from tests.helpers import RANK, congruence, full, host, planted
from tests.manual.test_docs import PAGES, examples

# With this much noise and so little oversampling, every step changes the model.
TENSOR, P, TOL = planted(noise=0.5)[0], 4, 1e-14
PAPER = {"init": "svd", "n_starts": 1, "n_refine": 0, "stabilize": False, "tol": TOL}
ALGORITHMS = {"als": "randomized_als", "deflation": "randomized_bcd"}


@pytest.fixture(scope="module")
def literal():
    """The functions in the manual, which are the only copy."""
    namespace = {}
    exec(examples(PAGES["algorithms.md"][1])[0], namespace)
    return SimpleNamespace(**namespace)


def fit(method, q, seed):
    options = {"n_oversamples": P, "n_power_iter": q, "random_state": seed, **PAPER}
    return randomized_parafac(tl.tensor(TENSOR), RANK, method=method, **options)


def distance(first, second):
    return np.linalg.norm(full(first) - full(second)) / np.linalg.norm(TENSOR)


def test_compression_is_algorithm_1(backend, literal):
    tensor = tl.tensor(TENSOR)
    core, bases = literal.compress(tensor, RANK, P, 2, generator(0))
    ours = compress(tensor, RANK, n_oversamples=P, n_power_iter=2, random_state=0)
    expected = host(tl.tucker_to_tensor((core, bases)))
    np.testing.assert_allclose(host(ours.to_tensor()), expected, atol=1e-9)


@pytest.mark.parametrize("method", ALGORITHMS)
def test_fits_are_algorithms_2_and_3(backend, literal, method):
    algorithm = getattr(literal, ALGORITHMS[method])
    expected = algorithm(tl.tensor(TENSOR), RANK, P, 2, TOL, generator(0))
    ours = fit(method, 2, seed=0)
    assert distance(ours, expected) < 1e-6
    assert congruence(ours, expected) > 1 - 1e-9


@pytest.mark.parametrize("method", ALGORITHMS)
def test_other_settings_would_be_noticed(method):
    ours = fit(method, 2, seed=0)
    assert distance(ours, fit(method, 2, seed=1)) > 1e-4
    assert distance(ours, fit(method, 1, seed=0)) > 1e-4
