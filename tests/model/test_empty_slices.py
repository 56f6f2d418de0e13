"""A model remembers the slices that its fit never saw."""

import numpy as np
import pytest

import tensorly_rcp as rcp
from tensorly_rcp.result import observed_rows
from tests.helpers import RANK, SHAPE, planted, random_mask
from tests.sparse.containers import as_sparse

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_rcp.EmptySliceWarning")

TENSOR, TRUTH = planted(positive=True)
MASK = random_mask()
MASK[[2, 7]] = MASK[:, :, 5] = False


def empty(cp):
    return [np.flatnonzero(~seen).tolist() for seen in observed_rows(cp)]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"loss": "robust"},
        {"loss": "poisson"},
        {"smoothness": {2: 1}},
        {"mask": MASK.any(axis=1, keepdims=True)},
        {"tensor": as_sparse(TENSOR), "mask": as_sparse(MASK)},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_every_kind_of_fit_and_a_file(changes, tmp_path):
    options = {"tensor": TENSOR, "mask": MASK, "n_iter_max": 3} | changes
    cp = rcp.randomized_parafac(rank=RANK, random_state=0, **options)
    rcp.save_cp(tmp_path / "model", cp)
    loaded = rcp.load_cp(tmp_path / "model")
    assert empty(cp) == empty(loaded) == empty(cp.flip_signs(0)) == [[2, 7], [], [5]]
    assert loaded.report == cp.report


def test_fixed_and_replaced_factors_are_not_marked():
    cp = rcp.randomized_parafac(TENSOR, RANK, mask=MASK, init=TRUTH, fixed_modes=[2])
    assert empty(cp) == [[2, 7], [], []]
    cp.factors[0] = np.ones((SHAPE[0] + 1, RANK))
    assert empty(cp) == empty(TRUTH) == [[], [], []]
    cp = rcp.randomized_parafac(TENSOR, RANK, mask=MASK, n_iter_max=3)
    assert not empty(cp.mode_dot(np.eye(SHAPE[0])[::-1], 0, copy=False))[0]


def test_a_dataset_marks_them():
    cp = rcp.randomized_parafac(TENSOR, RANK, mask=MASK, n_iter_max=3, random_state=0)
    dataset = cp.to_xarray()
    assert np.flatnonzero(~dataset.factor_0.observed_0).tolist() == [2, 7]
    assert np.flatnonzero(~dataset.factor_2.observed_2).tolist() == [5]
    assert "observed_1" not in dataset.coords
