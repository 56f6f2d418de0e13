"""Pickles that the first release made of each public type still load and work."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import tensorly_rcp as rcp
from tests.helpers import error


@pytest.fixture
def old():
    return pickle.loads((Path(__file__).parent / "data/release_1.pickle").read_bytes())


def test_a_model(old):
    model = old["model"]
    assert model.report.relative_error == pytest.approx(error(old["tensor"], model))
    np.testing.assert_allclose(model.to_tensor(), old["tensor"], atol=0.1)


def test_a_fitted_estimator(old):
    estimator, before = old["estimator"], old["estimator"].errors_[-1]
    assert error(old["tensor"], estimator.decomposition_) == pytest.approx(before)
    assert estimator.fit(old["tensor"]).errors_[-1] == pytest.approx(before, rel=1e-3)


def test_a_compressed_tensor(old):
    assert error(old["tensor"], rcp.randomized_parafac(old["compressed"], 2)) < 0.011


def test_a_rank_sweep(old):
    assert old["sweep"].suggested_rank == 2 and "suggested" in repr(old["sweep"])
