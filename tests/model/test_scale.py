"""Moving a model's scale into one mode."""

import numpy as np
import pytest
import tensorly as tl
import xarray as xr

import tensorly_rcp as rcp
from tests.helpers import full, host, planted


def model(dtype=float):
    weights, factors = np.array([2, -0.5, 3], dtype), planted(dtype=dtype)[1][1]
    parts = tl.tensor(weights), [tl.tensor(f.astype(dtype)) for f in factors]
    return rcp.RandomizedCPTensor(parts, None)


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("norm", ["l2", "max"])
def test_the_tensor_stays_and_other_modes_have_size_one(backend, norm, dtype):
    cp = model(dtype)
    before, scaled = full(cp), cp.scale_to(-2, norm)
    np.testing.assert_allclose(full(scaled), before, atol=1e-4)
    np.testing.assert_array_equal(full(cp), before)
    np.testing.assert_array_equal(host(scaled.weights), 1)
    for new, old in zip(scaled.factors[::2], cp.factors[::2]):
        assert type(new) is type(old) and new.dtype == old.dtype
        sizes = np.linalg.norm(host(new), 2 if norm == "l2" else np.inf, axis=0)
        np.testing.assert_allclose(sizes, 1, rtol=1e-6)


def test_max_gives_each_components_peak_in_each_sample():
    data = xr.DataArray(planted(positive=True)[0], dims=["sample", "em", "ex"])
    cp = rcp.randomized_parafac(data, 3, random_state=0)
    cp.factors[1], cp.factors[0] = -cp.factors[1], -cp.factors[0]
    peaks = np.einsum("ir,jr,kr->irjk", *cp.factors).max(axis=(2, 3))
    scaled = cp.scale_to("sample", "max")
    np.testing.assert_allclose(scaled.to_xarray().factor_0, peaks, atol=1e-8)
    assert scaled.report == cp.report


def test_a_zero_column_and_bad_input():
    cp = model(np.float32)
    cp.factors[1][:, 0] = 0
    assert not cp.scale_to(0).factors[0][:, 0].any()
    with pytest.raises(ValueError, match="norm is 'l1'"):
        cp.scale_to(0, "l1")
    cp.factors = [factor * np.float32(1e20) for factor in cp.factors]
    with pytest.raises(ValueError, match="cannot be represented in float32"):
        cp.scale_to(0)
