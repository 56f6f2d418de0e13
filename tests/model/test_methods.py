"""The model's methods, on its own backend while another is active."""

import tracemalloc

import numpy as np
import pytest
import tensorly as tl
import tlviz

from tensorly_rcp import RandomizedCPTensor, randomized_parafac
from tensorly_rcp.result import Report
from tests.helpers import SHAPE, assert_same_factors, error, full, host, planted

REPORT = Report(0.0, 0.0, (), (), 0, True, "tol", {})
TRUTH = (np.array([2.0, -1.0, 0.5]), planted()[1][1])
TENSOR = full(TRUTH)


@pytest.fixture
def cp(backend):
    model = (tl.tensor(TRUTH[0]), [tl.tensor(factor) for factor in TRUTH[1]])
    tl.set_backend("pytorch" if backend == "numpy" else "numpy")
    return RandomizedCPTensor(model, REPORT)


def assert_own(result, cp, expected):
    assert type(result) is type(cp.weights)
    np.testing.assert_allclose(host(result), expected, atol=1e-12, strict=True)


def test_arrays(cp):
    assert_own(cp.to_vec(), cp, TENSOR.ravel())
    for mode in (1, -1):
        unfolded = np.moveaxis(TENSOR, mode, 0).reshape(SHAPE[mode], -1)
        assert_own(cp.to_unfolded(mode), cp, unfolded)
    assert float(cp.norm()) == pytest.approx(np.linalg.norm(TENSOR))


def test_copies_are_apart_and_keep_the_report(cp):
    twin, unit = cp.cp_copy(), cp.normalize(inplace=False)
    assert twin.report == unit.report == cp.report
    assert twin.factors is not cp.factors
    assert_own(twin.factors[0], cp, TRUTH[1][0])
    assert_own(unit.to_vec(), cp, TENSOR.ravel())
    np.testing.assert_allclose(np.linalg.norm(host(unit.factors[1]), axis=0), 1)
    assert_same_factors(cp, TRUTH)
    assert cp.normalize() is cp
    assert_same_factors(cp, unit)


def test_mode_dot_takes_any_backends_array(cp):
    matrix = np.arange(2 * SHAPE[1]).reshape(2, -1)
    expected = np.einsum("ijk,lj->ilk", TENSOR, matrix)
    for operand in (matrix * 1.0, tl.tensor(matrix * 1.0)):
        product = cp.mode_dot(operand, 1)
        assert type(product.factors[1]) is type(cp.weights)
        np.testing.assert_allclose(full(product), expected, atol=1e-10)
    contracted = cp.mode_dot(matrix[0], 1)
    np.testing.assert_allclose(full(contracted), expected[:, 0], atol=1e-10)
    assert_same_factors(cp, TRUTH)


def test_entries_are_numpys(cp):
    for indices in [
        ([0, -1, 5], np.array([3, 3, 19], "uint8"), tl.tensor(np.array([-18, 0, 17]))),
        (np.array([[1], [-2]]), 4, [0, 1, 2]),
        ([], [], 0),
    ]:
        expected = TENSOR[tuple(host(item).astype(int) for item in indices)]
        assert_own(cp.entries(indices), cp, expected)
    assert float(cp.entries((1, -2, 3))) == pytest.approx(TENSOR[1, -2, 3])
    with pytest.raises(IndexError, match=r"indices\[2\] holds 18"):
        cp.entries((0, 0, [0, 18]))


def test_entries_of_a_vast_model_take_little_memory():
    factors = list(np.random.default_rng(0).standard_normal((7, 600, 40)))
    cp = RandomizedCPTensor((None, factors), REPORT)
    assert 600**7 > 2**63
    tracemalloc.start()
    values = cp.entries((*np.ix_(range(600), range(600)), -1, -1, -1, -1, -1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rest = np.prod([factor[-1] for factor in factors[2:]], axis=0)
    np.testing.assert_allclose(values, factors[0] * rest @ factors[1].T, atol=1e-10)
    assert peak < 4 * values.nbytes


@pytest.mark.parametrize(
    "indices",
    [
        np.zeros((3, 4), int),
        (0, 0),
        (0, 0, slice(None)),
        (0, 0, [0.0]),
        (0, 0, np.ones(18, bool)),
        (0, 0, -19),
        (0, 0, np.array([2**64 - 1], "uint64")),
        ([0, 1], [0, 1, 2], 0),
    ],
    ids=range(8),
)
def test_bad_indices(indices):
    with pytest.raises((IndexError, TypeError), match="indices"):
        RandomizedCPTensor(TRUTH, REPORT).entries(indices)


@pytest.mark.parametrize(
    "options",
    [{}, {"init": TRUTH, "fixed_modes": [0, 1, 2]}, {"callback": lambda *_: True}],
    ids=["exact", "fixed", "stopped"],
)
def test_tlviz_draws_the_shortest_runs(options):
    cp, errors = randomized_parafac(TENSOR, 3, return_errors=True, **options)
    _, (finals, _) = tlviz.visualisation.optimisation_diagnostic_plots([errors], 1000)
    drawn = finals.collections[0].get_offsets()[0, 1]
    assert drawn == pytest.approx(error(TENSOR, cp), abs=1e-7)
