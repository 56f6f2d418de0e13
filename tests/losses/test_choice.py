"""What all losses share: their refusals, and their reports in files."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import coo_array

from tensorly_rcp import (
    compress,
    load_cp,
    project,
    randomized_parafac,
    rank_sweep,
    save_cp,
)
from tests.helpers import RANK, planted

TENSOR, TRUTH = planted(positive=True)
SIGNED = planted()[1]
DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, 'loss.*"robust"'),
        ({"tensor": TENSOR - 1}, "tensor has .* negative.*poisson"),
        ({"tensor": coo_array(-TENSOR)}, "tensor has .* negative.*poisson"),
        ({"tensor": TENSOR + 0j}, "poisson.*complex tensor"),
        ({"tensor": compress(TENSOR, RANK)}, "poisson.*compressed tensor"),
        ({"method": "bcd"}, "poisson.*method"),
        ({"l2_reg": 0.1}, "poisson.*l2_reg"),
        ({"n_refine": 2}, "poisson.*n_refine"),
        ({"n_oversamples": [2, 2, 2]}, "poisson.*n_oversamples"),
        ({"compress_modes": [0]}, "poisson.*compress_modes"),
        ({"init": "svd"}, "poisson.*init"),
        ({"init": SIGNED}, "init has negative.*poisson"),
        ({"sparsity": 0.1}, "sparsity.*poisson"),
        ({"loss": "robust", "tensor": coo_array(TENSOR)}, "robust.*sparse tensor"),
        ({"loss": "robust", "tensor": TENSOR + 0j}, "robust.*complex tensor"),
        ({"loss": "robust", "mask": TENSOR < 0}, "mask hides every entry"),
        ({"loss": "robust", "sparsity": 1.5}, "sparsity"),
        ({"loss": "robust", "sparsity": -1}, "sparsity"),
        ({"loss": "robust", "sparsity": 9, "max_memory": 2e5}, "sparsity.*max_memory"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        randomized_parafac(rank=RANK, **{"tensor": TENSOR, "loss": "poisson"} | options)


def test_refusals_of_other_functions():
    with pytest.raises(ValueError, match=r"cp has negative.*poisson"):
        project(SIGNED, TENSOR, 0, loss="poisson")
    with pytest.raises(ValueError, match=r"robust.*sparse tensor"):
        project(TRUTH, coo_array(TENSOR), 0, loss="robust")
    with pytest.raises(ValueError, match=r"rank_sweep.*sparsity"):
        rank_sweep(TENSOR, [1, 2], sparsity=0.1)


@pytest.mark.parametrize("loss", ["squared", "robust", "poisson"])
def test_the_report_is_saved(loss, tmp_path):
    cp = randomized_parafac(TENSOR, 2, loss=loss, n_iter_max=3, random_state=0)
    save_cp(tmp_path / "model.npz", cp)
    assert cp.report.loss == loss
    assert load_cp(tmp_path / "model.npz").report == cp.report
    assert pickle.loads(pickle.dumps(cp)).report == cp.report


def test_older_reports_are_of_least_squares():
    report = load_cp(DATA / "model_v2.npz").report
    assert (report.loss, report.deviance, report.outlier_share) == (
        "squared",
        None,
        None,
    )


@pytest.mark.parametrize("loss", ["robust", "poisson", "negative_binomial"])
@pytest.mark.parametrize(
    "tensor", [np.zeros((4, 3, 2)), np.full((4, 3, 2), 7.0), np.array([[1, 2], [3, 6]])]
)
def test_degenerate_data_is_fitted_exactly(loss, tensor):
    report = randomized_parafac(tensor, 1, loss=loss, random_state=0).report
    assert report.relative_error < 1e-6 and report.converged
