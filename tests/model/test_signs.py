"""Moving a model's signs into one mode."""

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from tensorly.cp_tensor import cp_flip_sign

import tensorly_rcp as rcp
from tests.helpers import RANK, assert_same_factors, full, host, planted

REPORT = rcp.randomized_parafac([[1, 2], [3, 6]], 1).report


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_the_other_modes_get_positive_sums(backend, dtype):
    factors = [f.astype(dtype) for f in planted(dtype=np.dtype(dtype))[1][1]]
    cp = rcp.RandomizedCPTensor((None, list(map(tl.tensor, factors))), REPORT)
    tl.set_backend("numpy")
    flipped = cp.flip_signs(-2)
    for mode in (0, 2):
        sums = host(flipped.factors[mode]).sum(axis=0)
        np.testing.assert_allclose(sums, abs(factors[mode].sum(axis=0)), rtol=1e-4)
    np.testing.assert_allclose(full(flipped), full(cp), atol=1e-4)
    for new, old, given in zip(flipped.factors, cp.factors, factors):
        assert type(new) is type(old) and new.dtype == old.dtype
        np.testing.assert_array_equal(host(old), given)


def test_it_agrees_with_tensorly_and_keeps_report_and_labels():
    data = xr.DataArray(planted(noise=0.1)[0], {"a": range(24)}, ["a", "b", "c"])
    cp = rcp.randomized_parafac(data, RANK, random_state=0)
    flipped = cp.flip_signs("b")
    assert_same_factors(flipped, cp_flip_sign(cp.cp_copy(), mode=1))
    assert flipped.report == cp.report
    xr.testing.assert_identical(flipped.to_xarray().a, data.a)
    with pytest.raises(ValueError, match="named 'a', 'b', 'c'"):
        cp.flip_signs("d")
    with pytest.raises(ValueError, match="modes are 0 to 2"):
        cp.flip_signs(3)
    with pytest.raises(TypeError, match="integer or a name"):
        cp.flip_signs([0])


def test_rounding_does_not_decide_the_sign_of_a_centred_mode():
    centred = np.array([[1.0, 1.0, 0.0], [-1 - 1e-13, -1 + 1e-13, 0.0]])
    cp = rcp.RandomizedCPTensor((None, [np.ones((2, 3)), centred]), REPORT)
    assert_same_factors(cp.flip_signs(0), cp)


@pytest.mark.parametrize(
    "options",
    [
        {"smoothness": {1: 1.0}},
        {"l1_reg": {1: 0.01}},
        {"orthogonal": [1]},
        {"smoothness": 0.1},
    ],
    ids=str,
)
def test_the_sign_convention_holds_under_a_constraint_that_allows_it(options):
    tensor = planted(noise=0.1)[0]
    for sign in (1, -1):
        cp = rcp.randomized_parafac(sign * tensor, RANK, random_state=0, **options)
        for factor in cp.factors[:2]:
            assert (factor.max(axis=0) > -factor.min(axis=0)).all()
