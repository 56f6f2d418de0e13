"""Long tables, which reach us as labelled sparse arrays with a fill value."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr

import tensorly_rcp as rcp
from tests.helpers import RANK, error, host, planted, random_mask
from tests.sparse.containers import KINDS, as_sparse, listed

TENSOR, TRUTH = planted()
OBSERVED = random_mask(hidden=0.5)
TENSOR_WITH_A_ZERO = np.where(random_mask(hidden=0.01, seed=4), TENSOR, 0)
LEVELS = {"user": [f"u{n:02}" for n in range(24)], "film": range(20), "day": range(18)}


def table(values):
    index = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS))
    series = pd.Series(values.ravel(), index)[OBSERVED.ravel()]
    return series.sample(frac=1, random_state=0)


def test_measurements_fit_with_their_labels():
    data = xr.DataArray.from_series(table(TENSOR_WITH_A_ZERO), sparse=True)
    for cp in (
        rcp.randomized_parafac(data, RANK, mask=data.notnull(), random_state=0),
        rcp.ParafacScores(RANK, random_state=0).fit(data).decomposition_,
    ):
        expected = error(TENSOR_WITH_A_ZERO, cp, OBSERVED)
        assert cp.report.relative_error == pytest.approx(expected) and expected < 0.15
        assert list(cp.to_xarray().user.values) == LEVELS["user"]
    with pytest.raises(ValueError, match=r"fill value nan.*notnull.*fillna"):
        rcp.randomized_parafac(data, RANK)


@pytest.mark.parametrize("fill", [np.nan, 0.0])
def test_a_vast_table_stays_sparse(fill):
    steps, model = np.arange(3000), (None, [np.ones((3000, 1))] * 3)
    series = pd.Series(2.0, pd.MultiIndex.from_arrays([steps] * 3, names=list("abc")))
    data = xr.DataArray.from_series(series, sparse=True)
    data = data.fillna(0) if fill == 0 else data
    scores = rcp.project(model, data, 0, mask=data.notnull())
    np.testing.assert_allclose(scores, 2 / 3000**2 if fill == 0 else 2)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("mask_fill", [False, True])
@pytest.mark.parametrize("fill", [0.0, 1.0, np.nan])
def test_any_fill_values_mean_what_the_dense_copies_do(fill, mask_fill, lazy):
    values = np.where(OBSERVED, TENSOR, fill)
    observed = OBSERVED if np.isnan(fill) else random_mask(seed=2)
    tensor = sparse.COO.from_numpy(values, fill_value=fill)
    mask = sparse.COO.from_numpy(observed, fill_value=mask_fill)
    if lazy:
        tensor, mask = (dask.array.from_array(a, (12, -1, -1)) for a in (tensor, mask))
    np.testing.assert_allclose(
        rcp.project(TRUTH, tensor, 0, mask=mask),
        rcp.project(TRUTH, values, 0, mask=observed),
    )


def test_an_absent_nan_cannot_be_observed():
    tensor = sparse.COO.from_numpy(np.where(OBSERVED, TENSOR, np.nan), np.nan)
    with pytest.raises(ValueError, match="NaN or infinite"):
        rcp.project(TRUTH, tensor, 0, mask=as_sparse(~OBSERVED))


@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_cell_listed_twice_in_a_completion_is_summed_with_a_warning(kind, recwarn):
    cells, model = [[0, 0, 1], [1, 1, 0]], (None, [np.ones((2, 1))] * 2)
    ratings = listed(cells, np.array([3.0, 3.0, 4.0]), (2, 2), kind)
    rcp.project(model, ratings, 0)
    assert not [w for w in recwarn if "summed" in str(w.message)]
    with pytest.warns(UserWarning, match=r"tensor lists 1 cell.*mean") as caught:
        scores = rcp.project(model, ratings, 0, mask=as_sparse(1 - np.eye(2)))
    assert [w.filename for w in caught] == [__file__]
    np.testing.assert_allclose(host(scores), [[6], [4]])
    with pytest.warns(UserWarning, match="mask lists 1 cell"):
        rcp.project(model, np.ones((2, 2)), 0, mask=ratings)


def test_a_table_that_is_passed_as_it_is_gets_the_recipe():
    with pytest.raises(ValueError, match=r"from_series\(series, sparse=True\)"):
        rcp.randomized_parafac(table(TENSOR), 1)
    with pytest.warns(UserWarning, match="one column.*from_series"):
        rcp.randomized_parafac(table(TENSOR)[:20].to_frame(), 1)
