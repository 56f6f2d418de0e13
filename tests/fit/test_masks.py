import numpy as np
import pytest
import tensorly as tl
import xarray
from tensorly.decomposition import parafac

from tensorly_rcp import randomized_parafac
from tests.helpers import RANK, assert_same_factors, error, full, planted, random_mask

#: A small masked tensor is fitted whole unless compression is asked for.
PATHS = pytest.mark.parametrize(
    "options", [{}, {"n_oversamples": 10}], ids=["whole", "compressed"]
)


@PATHS
def test_hidden_values_have_no_effect(backend, options):
    (tensor, truth), mask = planted(noise=0.05), random_mask()
    first, *others = (
        randomized_parafac(
            tl.tensor(np.where(mask, tensor, junk)),
            RANK,
            mask=given,
            random_state=0,
            **options,
        )
        for junk, given in [
            (0, mask),
            (np.nan, tl.tensor(mask * 1.0)),
            (1e300, mask * 1),
        ]
    )
    for other in others:
        assert_same_factors(first, other)
    assert first.report.relative_error == pytest.approx(error(tensor, first, mask))
    assert first.report.relative_error < error(tensor, truth, mask)


@pytest.mark.parametrize("method", ["als", "bcd"])
@pytest.mark.parametrize("shape", [(30, 30, 30), (55, 52, 50)])
def test_recovery_with_most_entries_hidden(shape, method):
    (tensor, _), mask = planted(shape, 5), random_mask(shape, 0.8)
    cp = randomized_parafac(tensor * mask, 5, mask=mask, method=method, random_state=0)
    assert error(tensor, cp) < 1e-6


@PATHS
@pytest.mark.parametrize(("dtype", "scale"), [("complex128", 1), ("float32", 1e30)])
def test_other_types_and_a_hole(options, dtype, scale):
    tensor = planted(dtype=dtype)[0] * scale
    mask = np.ones(tensor.shape, bool)
    mask[:10, :9] = False
    cp = randomized_parafac(tensor * mask, RANK, mask=mask, random_state=0, **options)
    assert error(tensor, cp) < 1e-5


def test_a_good_start_is_never_made_worse():
    (tensor, _), mask = planted(noise=0.5), random_mask()
    best = randomized_parafac(tensor, RANK, mask=mask, random_state=0)
    rough = {"n_oversamples": 0, "n_power_iter": 0, "n_refine": 0, "random_state": 0}
    cp = randomized_parafac(tensor, RANK, mask=mask, init=best, **rough)
    assert error(tensor, cp, mask) <= error(tensor, best, mask) * (1 + 1e-6)


def test_a_masked_array_brings_its_mask_and_combines_with_another():
    tensor, own, given = planted(noise=0.1)[0], random_mask(), random_mask(seed=2)
    masked = np.ma.masked_invalid(np.where(own, tensor, np.nan))
    for extra, both in [(None, own), (given, own & given)]:
        assert_same_factors(
            randomized_parafac(masked, RANK, mask=extra, random_state=0),
            randomized_parafac(tensor, RANK, mask=both, random_state=0),
        )


def test_an_xarray_mask_is_aligned_by_name():
    tensor, mask = planted((8, 8, 8), noise=0.1)[0], random_mask((8, 8, 8))
    data, labelled = (xarray.DataArray(a, dims=["a", "b", "c"]) for a in (tensor, mask))
    assert_same_factors(
        randomized_parafac(data, 2, mask=labelled.T, random_state=0),
        randomized_parafac(tensor, 2, mask=mask, random_state=0),
    )


@PATHS
def test_an_unobserved_slice_warns_and_stays_finite(backend, options):
    (tensor, _), mask = planted(), random_mask()
    mask[:, 4] = False
    with pytest.warns(UserWarning, match=r"mode 1 \(index 4\)"):
        cp = randomized_parafac(tensor, RANK, mask=mask, random_state=0, **options)
    assert np.isfinite(full(cp)).all()
    assert error(tensor, cp, mask) < 1e-6


def test_observed_nan_and_deflation_are_refused():
    (tensor, _), mask = planted(), random_mask()
    with pytest.raises(ValueError, match=r"deflation.*mask"):
        randomized_parafac(tensor, RANK, mask=mask, method="deflation", random_state=0)
    with pytest.raises(ValueError, match=r"NaN.*mask & np.isfinite"):
        randomized_parafac(tensor * np.nan, RANK, mask=mask, random_state=0)


def test_the_kinetic_data_fits_as_well_as_with_tensorly():
    data = tl.datasets.load_kinetic()
    tensor, mask = data.tensor, ~data.missing_values_position
    ours = randomized_parafac(tensor, 4, mask=mask, random_state=0)
    # TensorLy 0.10 takes seconds to reach this error, when called as in the next test.
    assert error(tensor, ours, mask) <= 0.029831


@pytest.mark.parametrize("rank", [3, 4])
def test_real_data_fits_as_well_as_with_tensorly(rank):
    tensor = tl.datasets.load_IL2data().tensor
    mask = ~np.isnan(tensor)
    ours = randomized_parafac(tensor, rank, mask=mask, random_state=0)
    theirs = parafac(np.where(mask, tensor, 0), rank, mask=mask, random_state=0)
    assert error(tensor, ours, mask) <= error(tensor, theirs, mask)


@pytest.mark.parametrize("weight", [1e-4, 1e4])
@pytest.mark.parametrize(
    "options", [{}, {"max_memory": "200kB"}, {"method": "bcd", "init": "svd"}]
)
def test_weights_and_l2_reg_scale_together(weight, options):
    tensor, mask = planted(noise=0.1)[0], random_mask(hidden=0.1)
    plain, scaled = (
        randomized_parafac(
            tensor, RANK, mask=mask * w, l2_reg=2 * w, random_state=0, **options
        )
        for w in (1, weight)
    )
    assert error(tensor, scaled) == pytest.approx(error(tensor, plain), rel=1e-4)
    assert error(tensor, scaled) < 0.11
