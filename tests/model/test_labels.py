"""An xarray tensor's names and coordinates, from the fit to a Dataset and a file."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr

import tensorly_rcp as rcp
from tests.helpers import RANK, SHAPE, full, planted


def labelled_tensor():
    coords = {
        "day": np.arange("2020-01-01", SHAPE[0], dtype="M8[D]").astype("M8[ns]"),
        "band": ("band", np.linspace(600, 410, SHAPE[1]), {"units": "nm"}),
    }
    return xr.DataArray(planted(noise=0.1)[0], coords, ["day", "band", "site"])


def test_labels_reach_the_dataset_and_survive_a_file(backend, tmp_path):
    data = labelled_tensor()
    cp = rcp.randomized_parafac(data, RANK, normalize_factors=True, random_state=0)
    assert all(map(tl.is_tensor, cp.factors))
    model = cp.to_xarray()
    product = xr.dot(*model.data_vars.values(), dim="component")
    xr.testing.assert_allclose(product, data.copy(data=full(cp)))
    assert model.band.attrs == {"units": "nm"}
    rcp.save_cp(tmp_path / "model", cp)
    for twin in (rcp.load_cp(tmp_path / "model"), cp.cp_copy()):
        xr.testing.assert_identical(twin.to_xarray(), model)


def test_sweeps_and_estimators_keep_labels():
    data = labelled_tensor()
    for cp in (
        rcp.rank_sweep(data, [RANK], random_state=0).models[RANK],
        rcp.RandomizedParafac(RANK).fit_transform(data).normalize(inplace=False),
        rcp.ParafacScores(RANK).fit(data).decomposition_,
    ):
        xr.testing.assert_identical(cp.to_xarray().band, data.band)


def test_the_dataset_shares_nothing_with_the_model():
    cp = rcp.randomized_parafac(labelled_tensor(), 1)
    before, changed = cp.to_xarray().copy(deep=True), cp.to_xarray()
    changed.factor_0.values[:], changed.band.attrs["units"] = 0, "m"
    xr.testing.assert_identical(cp.to_xarray(), before)


@pytest.mark.parametrize(
    ("dims", "expected"),
    [
        (None, ("mode_0", "component")),
        (["component", "weights"], ("component", "component_")),
    ],
)
def test_default_names_and_names_that_clash(dims, expected):
    matrix = np.outer([1, 2], [3, 4, 5])
    data = xr.DataArray(matrix, dims=dims) if dims else matrix
    model = rcp.randomized_parafac(data, 1).to_xarray()
    assert model.factor_0.dims == expected and len(model.data_vars) == 3


def test_coordinates_do_not_outlive_their_factor():
    cp = rcp.randomized_parafac(labelled_tensor(), 1)
    cp.factors[0] = cp.factors[0][:5]
    assert set(cp.to_xarray().coords) == {"band", "component"}
    cp.mode_dot(np.eye(SHAPE[1])[::-1], 1, copy=False)
    assert set(cp.to_xarray().coords) == {"component"}
    cp.mode_dot(np.ones(SHAPE[1]), 1, copy=False)
    assert cp.to_xarray().factor_1.dims == ("site", "component")


def test_a_loaded_model_checks_the_labels_of_its_fixed_modes(tmp_path):
    months = pd.period_range("2020", periods=SHAPE[2], freq="M")
    data = labelled_tensor().assign_coords(site=months)
    rcp.save_cp(tmp_path / "model", rcp.randomized_parafac(data[:9], 1))
    cp = rcp.load_cp(tmp_path / "model")
    for score in (
        lambda new: rcp.project(cp, new, 0),
        lambda new: rcp.randomized_parafac(new, 1, init=cp, fixed_modes=[1, 2])[1][0],
    ):
        assert score(data[9:]).shape == (SHAPE[0] - 9, 1)
        with pytest.raises(ValueError, match="coordinate 'site'"):
            score(data[9:, :, ::-1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_coordinates_match_up_to_rounding_and_no_further(dtype):
    steps = np.arange(SHAPE[1], dtype=dtype)
    data = labelled_tensor().assign_coords(band=steps / 10)
    twin = data.assign_coords(band=steps * 0.1)
    assert (twin.band.values != data.band.values).any()
    cp = rcp.randomized_parafac(data, RANK, random_state=0)
    expected = rcp.project(cp, data, 0, mask=data > -1)
    np.testing.assert_array_equal(
        rcp.project(cp, twin, 0, mask=(data > -1)[:, ::-1]), expected
    )
    with pytest.raises(ValueError, match="coordinate 'band'"):
        rcp.project(cp, data.assign_coords(band=steps / 10 + 1e-4), 0)


def test_xarrays_default_names_are_no_names():
    data = labelled_tensor()
    cp, bare = rcp.randomized_parafac(data, 1), xr.DataArray(data.values)
    np.testing.assert_array_equal(rcp.project(cp, bare, 0), rcp.project(cp, data, 0))


STEPS = np.arange(SHAPE[1])
DECADES = np.logspace(-3, 6, SHAPE[1])


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (1.7e9 + STEPS, 1.7e9 + STEPS[::-1]),
        (2460000.0 + 7 * STEPS, 2460001.0 + 7 * STEPS),
        (DECADES, DECADES * np.where(STEPS < 5, 1.2, 1)),
    ],
)
def test_single_precision_hides_no_real_difference(fitted, given):
    data = labelled_tensor()
    cp = rcp.randomized_parafac(data.assign_coords(band=fitted), 1)
    with pytest.raises(ValueError, match="coordinate 'band'"):
        rcp.project(cp, data.assign_coords(band=given.astype("float32")), 0)


@pytest.mark.parametrize("dims", [None, ["a", "b", "c"]])
@pytest.mark.parametrize("shape", [(4, 4, 4), (3, 4, 5)])
def test_transposed_samples_are_told_to_transpose(shape, dims):
    data = xr.DataArray(planted(shape, 1)[0], dims=dims)
    cp = rcp.randomized_parafac(data, 1)
    for order in ([0, 2, 1], [1, 0, 2], [2, 1, 0]):
        with pytest.raises(ValueError, match="transpose"):
            rcp.project(cp, data.transpose(*(data.dims[m] for m in order)), 0)
    with pytest.raises(ValueError, match="even for one sample"):
        rcp.project(cp, data[0], 0)
