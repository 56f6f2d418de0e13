"""Pickles that the first release made of each public type still load and work."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

import tensorly_rcp as rcp
from tests.helpers import error


@pytest.fixture
def old():
    return pickle.loads(
        (Path(__file__).parents[1] / "data/release_1.pickle").read_bytes()
    )


def test_a_model(old):
    model = old["model"]
    assert model.report.relative_error == pytest.approx(error(old["tensor"], model))
    np.testing.assert_allclose(model.to_tensor(), old["tensor"], atol=0.1)


def test_every_model_gains_what_it_lacked(old, tmp_path):
    sweep, estimator = old["sweep"], old["estimator"]
    for model in (old["model"], estimator.decomposition_, *sweep.models.values()):
        terms = np.einsum("r,ir,jr,kr->rijk", model.weights, *model.factors)
        expected = np.sum(terms**2) / np.sum(terms.sum(axis=0) ** 2)
        assert model.report.cancellation == pytest.approx(expected)
        assert "cancellation" in repr(model.report)
        rcp.save_cp(tmp_path / "model", model)
        assert rcp.load_cp(tmp_path / "model").report == model.cp_copy().report
        assert model.to_xarray().factor_0.dims == ("mode_0", "component")
    assert rcp.plot.factors(old["model"]).axes and rcp.plot.convergence(model).axes


def test_an_estimators_parameters(old):
    estimator = old["estimator"]
    check_is_fitted(estimator)
    assert clone(estimator).get_params()["stabilize"] is True
    assert "rank=2" in repr(estimator.set_params(svd="truncated_svd"))


def test_a_fitted_estimator(old):
    estimator, before = old["estimator"], old["estimator"].errors_[-1]
    assert error(old["tensor"], estimator.decomposition_) == pytest.approx(before)
    assert estimator.fit(old["tensor"]).errors_[-1] == pytest.approx(before, rel=1e-3)


def test_a_compressed_tensor(old):
    assert error(old["tensor"], rcp.randomized_parafac(old["compressed"], 2)) < 0.011


def test_a_rank_sweep(old):
    assert old["sweep"].suggested_rank == 2 and "suggested" in repr(old["sweep"])
    assert old["sweep"].held_out_errors is None
    assert rcp.plot.rank_sweep(old["sweep"]).axes
