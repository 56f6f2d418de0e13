"""Each slice's residual and leverage."""

import pickle
import tracemalloc

import dask.array
import numpy as np
import pytest
import tlviz
import xarray as xr

import tensorly_rcp as rcp
from tests.helpers import RANK, SHAPE, CountingSource, full, planted, random_mask
from tests.input.test_containers import HIDDEN, KINDS, VALUES
from tests.sparse.containers import as_sparse, clusters, listed

TENSOR, TRUTH = planted(noise=0.3)
WEIGHTS = random_mask() * np.random.default_rng(2).uniform(0.5, 2, SHAPE)


def naive(cp, tensor, mode, weights=1.0):
    others = tuple(m for m in range(tensor.ndim) if m != mode)
    weights = np.broadcast_to(weights, tensor.shape)
    squares = np.where(weights > 0, abs(tensor - full(cp)) ** 2, 0) * weights
    return np.sqrt(squares.sum(others) / weights.sum(others))


@pytest.mark.parametrize("mode", range(3))
def test_complete_data_agrees_with_tlviz(mode):
    cp = rcp.randomized_parafac(TENSOR, RANK, normalize_factors=True, random_state=0)
    found = rcp.slice_diagnostics(cp, np.asfortranarray(TENSOR), mode)
    squares = tlviz.outliers.compute_slabwise_sse(
        full(cp), TENSOR, normalise=False, mode=mode
    )
    np.testing.assert_allclose(found.residual**2 * TENSOR.size / SHAPE[mode], squares)
    np.testing.assert_allclose(
        found.leverage, tlviz.outliers.compute_leverage(cp.factors[mode])
    )


@pytest.mark.parametrize("store", [np.array, as_sparse], ids=["dense", "sparse"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["complete", "weighted"])
def test_complex_data_on_each_backend(backend, store, weights):
    tensor, (_, factors) = clusters(dtype=complex)
    cp = (np.array([1.1, -1, 1j]), factors)
    mask = None if weights is None else store(weights)
    found = rcp.slice_diagnostics(cp, store(tensor), -2, mask)
    expected = naive(cp, tensor, 1, 1.0 if weights is None else weights)
    np.testing.assert_allclose(found.residual, expected, rtol=1e-9)
    hat = factors[1] @ np.linalg.pinv(factors[1])
    np.testing.assert_allclose(found.leverage, np.diag(hat).real, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_every_container(kind, tmp_path):
    make, traits = KINDS[kind]
    cp = (np.full(2, 20.0), planted(VALUES.shape, 2)[1][1])
    found = rcp.slice_diagnostics(cp, make(tmp_path), 2)
    expected = naive(cp, VALUES, 2, ~HIDDEN if traits.get("may_mark_missing") else 1.0)
    np.testing.assert_allclose(found.residual, expected)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize(
    "store",
    [
        np.array,
        lambda x: dask.array.from_array(x, 12),
        as_sparse,
        lambda x: dask.array.from_array(as_sparse(x, "pydata"), 12),
    ],
)
def test_any_magnitude(store, scale):
    cp = (np.full(RANK, scale), TRUTH[1])
    found = rcp.slice_diagnostics(cp, store(TENSOR * scale), 0)
    np.testing.assert_allclose(found.residual / scale, naive(TRUTH, TENSOR, 0))


def test_one_pass_in_little_memory():
    tensor, cp = planted((100, 100, 100), noise=0.1)
    mask = random_mask(tensor.shape)
    source = CountingSource(np.where(mask, tensor, np.nan))
    tracemalloc.start()
    found = rcp.slice_diagnostics(cp, source, 1, mask, max_memory="1MB")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert source.passes == 1 and peak < 1e6
    np.testing.assert_allclose(found.residual, naive(cp, tensor, 1, mask))


def test_a_sparse_tensors_zeros_are_not_visited():
    n = 10**5
    tensor = listed([[0], [0], [0]], np.array([5.0]), (n, n, n))
    found = rcp.slice_diagnostics((None, [np.ones((n, 1))] * 3), tensor, 0)
    np.testing.assert_allclose(found.residual[:2] ** 2, [1 + 15 / n**2, 1], rtol=1e-12)


def test_outliers_are_named_and_empty_slices_are_not():
    names = [f"s{n}" for n in range(SHAPE[0])]
    data = xr.DataArray(TENSOR.copy(), {"sample": names}, ["sample", "b", "c"])
    data[3] += 3 * np.random.default_rng(5).standard_normal(SHAPE[1:])
    data[5], data[9] = 10 * data[5], np.nan
    with pytest.warns(rcp.EmptySliceWarning):
        cp = rcp.randomized_parafac(data, RANK, mask=data.notnull(), random_state=0)
    with pytest.warns(rcp.EmptySliceWarning, match="index 9"):
        found = rcp.slice_diagnostics(cp, data.values, "sample", data.notnull())
    assert np.flatnonzero(np.isnan(found.residual)).tolist() == [9]
    assert found.leverage.argmax() == 5
    words = str(pickle.loads(pickle.dumps(found))).split()
    assert {"s3", "s5", "median"} <= set(words) and not {"s9", "nan"} & set(words)


def test_leverage_ignores_scale_and_dependent_columns():
    factor = TRUTH[1][0]
    odd = np.column_stack([factor * [1, 1e-20, 1], factor[:, 0], 0 * factor[:, 0]])
    cp = (None, [odd, np.ones((2, 5)) * [1, 1e20, 1, 1, 1]])
    found = rcp.slice_diagnostics(cp, np.ones((SHAPE[0], 2)), 0)
    np.testing.assert_allclose(found.leverage, tlviz.outliers.compute_leverage(factor))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tensor": TENSOR[:, :5]}, "tensor has shape"),
        ({"tensor": TENSOR * np.nan}, "NaN"),
        ({"tensor": rcp.compress(TENSOR, 2)}, "must be an array"),
        ({"mask": np.zeros(SHAPE, bool)}, "every entry"),
        ({"mode": 3}, "modes are 0 to 2"),
        ({"mode": "sample"}, "no names"),
        ({"cp": planted(dtype=complex)[1]}, "complex"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcp.slice_diagnostics(**{"cp": TRUTH, "tensor": TENSOR, "mode": 0} | changes)


def beyond(found):
    over = (
        found.residual > found.residual_limit,
        found.leverage > found.leverage_limit,
    )
    return [np.flatnonzero(each).tolist() for each in over]


@pytest.mark.parametrize("count", [8, 30, 500])
def test_samples_that_are_all_alike_are_seldom_beyond_the_limits(count):
    problems = (planted((count, 8, 6), noise=0.3, seed=seed) for seed in range(100))
    alarms = [any(beyond(rcp.slice_diagnostics(cp, x, 0))) for x, cp in problems]
    assert 0 < sum(alarms) < 12


def test_rounding_is_no_outlier():
    tensor, cp = planted()
    tensor[3] *= 1 + 1e-12
    assert beyond(rcp.slice_diagnostics(cp, tensor, 0))[0] == []


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("count", [1, 10, 40])
def test_new_samples_are_scored_and_judged_against_the_fitted(count, masked):
    tensor, (_, factors) = planted((80, 20, 18), noise=0.1)
    mask = random_mask(tensor.shape[1:]) if masked else None
    cp = rcp.randomized_parafac(tensor[:40], RANK, mask=mask, random_state=0)
    new = tensor[40 : 40 + count].copy()
    assert beyond(rcp.slice_diagnostics(cp, new, 0, mask)) == [[], []]
    new[0] += 0.5 * new.std() * np.random.default_rng(0).normal(size=(20, 18))
    new[-1] += 8 * np.outer(factors[1][:, 0], factors[2][:, 0])
    found = rcp.slice_diagnostics(cp, new, 0, mask)
    assert beyond(found) == [[0], [count - 1]]
    scores, fitted = rcp.project(cp, new, 0, mask=mask), cp.factors[0]
    model = cp.weights, [scores, *cp.factors[1:]]
    expected = naive(model, new, 0, 1.0 if mask is None else mask)
    np.testing.assert_allclose(found.residual, expected)
    hat = scores @ np.linalg.inv(fitted.T @ fitted) @ scores.T
    np.testing.assert_allclose(found.leverage, np.diag(hat))


def test_fitted_samples_keep_their_scores_on_other_entries():
    mask = random_mask(hidden=0.7)
    cp = rcp.randomized_parafac(TENSOR, RANK, mask=mask, random_state=0)
    found = rcp.slice_diagnostics(cp, TENSOR, 0, ~mask)
    np.testing.assert_allclose(found.residual, naive(cp, TENSOR, 0, ~mask))


def test_other_labels_make_samples_new():
    data = xr.DataArray(TENSOR.copy(), {"sample": range(24)}, ["sample", "b", "c"])
    cp = rcp.randomized_parafac(data, RANK, random_state=0)
    new = data.assign_coords(sample=range(100, 124))
    new[5] = data[6] + 5
    found = rcp.slice_diagnostics(cp, new, "sample")
    scores = rcp.project(cp, new, "sample")
    expected = naive((cp.weights, [scores, *cp.factors[1:]]), new.values, 0)
    np.testing.assert_allclose(found.residual, expected)
    assert "105" in str(found).split()
