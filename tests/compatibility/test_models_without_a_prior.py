"""Models of format 3 recorded no prior. They and their pickles still work."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone

import tensorly_rcp as rcp
from tests.helpers import assert_same_factors, error, host
from tests.sparse.containers import as_sparse

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def old():
    return pickle.loads((DATA / "release_3.pickle").read_bytes())


def test_format_3(old, tmp_path):
    assert np.load(DATA / "model_v3.npz")["version"] == 3
    model = rcp.load_cp(DATA / "model_v3.npz")
    assert_same_factors(model, old["model"])
    assert model.report == old["model"].report
    assert model.report.relative_error == pytest.approx(
        error(old["tensor"], model, old["mask"])
    )


def test_samples_with_gaps_get_a_prior_also_after_saving_again(old, tmp_path):
    tensor, mask, model = old["tensor"], old["mask"], old["model"]
    rcp.save_cp(tmp_path / "again", model)
    models = model, rcp.load_cp(DATA / "model_v3.npz"), rcp.load_cp(tmp_path / "again")
    fitted, size = model.factors[0], abs(model.factors[0]).max()
    few = np.zeros_like(mask)
    few[:, 0, :2] = True
    plain = np.linalg.norm(rcp.project(tuple(model), tensor, 0, mask=few) - fitted)
    for cp in models:
        assert (
            np.linalg.norm(rcp.project(cp, tensor, 0, mask=few) - fitted) < 0.8 * plain
        )
        assert abs(rcp.project(cp, tensor, 0, mask=mask) - fitted).max() < 0.1 * size


def test_complete_samples_score_as_before(old):
    plain = rcp.project(tuple(old["model"]), old["tensor"], 0)
    np.testing.assert_array_equal(rcp.project(old["model"], old["tensor"], 0), plain)


@pytest.mark.filterwarnings("ignore::tensorly_rcp.EmptySliceWarning")
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("kind", ["mask", "weights", "list", "streamed"])
def test_scores_do_not_depend_on_the_gaps_of_other_samples(old, kind, loss):
    model = old["counts" if loss == "poisson" else "model"]
    tensor = abs(old["tensor"])
    mask = np.ones(tensor.shape, bool)
    mask[0, 1:] = mask[1, 0, 0] = False
    if kind == "weights":
        mask = mask * np.random.default_rng(0).uniform(0.5, 2, mask.shape)

    def scores(cp, rows):
        given = as_sparse(mask[rows]) if kind == "list" else mask[rows]
        data = da.asarray(tensor[rows]) if kind == "streamed" else tensor[rows]
        return rcp.project(cp, data, 0, mask=given, loss=loss)

    together = scores(model, slice(None))
    plain = scores(tuple(model), slice(None))
    np.testing.assert_allclose(together[2:], plain[2:], rtol=1e-12)
    assert not np.allclose(together[0], plain[0], rtol=1e-3)
    for row in range(3):
        alone = scores(model, slice(row, row + 1))
        np.testing.assert_allclose(together[row], alone[0], rtol=1e-3, atol=1e-3)


def test_a_nan_moves_only_its_own_sample(old, backend):
    scorer, tensor = old["scorer"], old["tensor"].copy()
    before = host(scorer.transform(tensor))
    tensor[0, 0, 0] = np.nan
    np.testing.assert_allclose(host(scorer.transform(tensor))[1:], before[1:])


def test_a_model_of_counts(old):
    model, mask = old["counts"], old["mask"]
    scores = rcp.project(model, model.to_tensor(), 0, mask=mask, loss="poisson")
    assert error(model.to_tensor(), (None, [scores, *model.factors[1:]]), mask) < 0.2


def test_the_estimators(old):
    tensor, scorer, estimator = old["tensor"], old["scorer"], old["estimator"]
    filled = scorer.inverse_transform(scorer.transform(tensor))
    assert np.linalg.norm(filled - tensor) < 0.2 * np.linalg.norm(tensor)
    assert clone(estimator).get_params()["smoothness"] == {1: 0.01}
    assert error(tensor, estimator.fit_transform(tensor)) < 0.15


def test_a_compressed_tensor_and_a_sweep(old):
    assert error(old["tensor"], rcp.randomized_parafac(old["compressed"], 2)) < 0.15
    sweep = old["sweep"]
    assert list(sweep.held_out_errors) == [1, 2] and "suggested" in repr(sweep)
    assert all(str(model) and str(model.report) for model in sweep.models.values())
