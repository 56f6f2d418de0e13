"""What printing a model or a report says."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import xarray as xr

import tensorly_rcp as rcp
from tests.helpers import RANK, error, host, planted

REPORT = rcp.Report(0.5, 0.0, (2, 2), (0.5,) * 1000, 1000, True, "tol", {"solve": 1.0})


def printed(factors, weights=None, **changes):
    cp = rcp.RandomizedCPTensor((weights, factors), replace(REPORT, **changes))
    return " ".join(str(cp).split())


def test_a_fitted_model(backend):
    tensor, _ = planted(noise=0.1)
    data = xr.DataArray(tensor, dims=["sample", "band", "year"])
    cp = rcp.randomized_parafac(data, RANK, random_state=0)
    explained = 1 - error(tensor, cp) ** 2
    assert cp.report.explained_variance == pytest.approx(explained)
    sizes = (np.einsum("ir,jr,kr->rijk", *map(host, cp.factors)) ** 2).sum((1, 2, 3))
    text = str(cp)
    assert "rank 3" in text and "sample: 24, band: 20, year: 18" in text
    assert ", ".join(f"{100 * size / sizes.sum():.1f}%" for size in sizes) in text
    for text in (str(cp), str(cp.report)):
        assert f"{100 * explained:.2f}%" in text and "degeneracy" not in text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "perhaps not the factors (1000 iterations, 1 start)"),
        ({"factors_converged": True, "n_starts": 8}, "and the factors (1000 it"),
        ({"converged": False, "stop_reason": "n_iter_max"}, "no, stopped by n_iter"),
        ({"loss": "poisson", "deviance": 12345678.9}, "12,345,678.9"),
        ({"loss": "robust", "outlier_share": 0.05}, "robust; 5.00%"),
        ({"relative_error": 1e-4}, ">99.99%"),
        ({"relative_error": 1e-12}, "100.00%"),
        ({"relative_error": 1e200}, "<-100%"),
    ],
)
def test_the_fit(changes, words):
    assert words in printed([np.eye(2)] * 2, **changes)


def test_a_degenerate_pair_is_named_beside_a_large_component():
    factor = np.array([[1, 0, 0], [0, 1, 1], [0, 0, 0.1]])
    text = printed([factor] * 3, np.array([100.0, 1, -1]))
    assert f"components 1 and 2 have a congruence of {-(1.01**-1.5):.2f}" in text
    assert "degeneracy" not in printed([factor] * 3, np.array([100.0, 1, 1]))


def test_three_components_can_cancel_with_no_degenerate_pair():
    star = np.array([[2, -1, -1], [0, 3**0.5, -(3**0.5)], [0.1, 0.1, 0.1]])
    assert "components cancel each other" in printed([star, np.ones((2, 3))])
    assert "degeneracy" in str(replace(REPORT, cancellation=50.0))


@pytest.mark.parametrize("size", [0, 1e-200, 1e200, 1j])
def test_it_stays_short_at_any_rank_and_size(size):
    text = printed([size * np.eye(200)] * 3)
    assert f"{95.0 if size else 0.0}% in 190 more" in text and "nan" not in text
    assert max(len(text), len(str(REPORT))) < 330


@pytest.mark.parametrize("columns", [1, 2])
def test_a_model_prints_after_columns_are_dropped(columns):
    cp = rcp.RandomizedCPTensor(planted()[1], REPORT)
    cp.factors = [factor[:, :columns] for factor in cp.factors]
    assert str(cp) == repr(cp)
    cp.weights = cp.weights[:columns]
    assert f"CP model of rank {columns}" in str(cp)
    cp.weights = None
    assert str(cp) == repr(cp)


def test_a_model_prints_under_jaxs_jit():
    jax = pytest.importorskip("jax")
    cp, texts = rcp.RandomizedCPTensor(planted()[1], REPORT), []

    def show(factors):
        cp.factors = factors
        texts.append(str(cp))

    jax.jit(show)(cp.factors)
    assert "rank-3" in texts[0]


@pytest.mark.parametrize("models", [{}, None, {1: planted()[1]}], ids=type)
def test_a_sweep_prints_without_its_models(models):
    values = {1: 0.5, 2: 0.25}
    lines = repr(rcp.RankSweep(models, values, values, values, 2)).splitlines()
    assert lines[0].split()[:2] == ["rank", "error"]
    assert lines[2].split()[:2] == ["2", "0.25000"] and "suggested" in lines[2]


@pytest.mark.parametrize(
    "result",
    [
        replace(REPORT, seconds=None),
        rcp.RankSweep({}, {1: 0.5}, {}, {}, 2),
        rcp.SliceDiagnostics(np.ones(2), None),
        rcp.SplitHalf(np.ones((1, 2)), [], [], None, 0),
        rcp.CompressedTensor(None, [], (2, 2), 0.0),
    ],
    ids=lambda result: type(result).__name__,
)
def test_an_edited_result_still_prints(result):
    assert type(result).__name__ in str(result)


@pytest.mark.filterwarnings("ignore::tensorly_rcp.EmptySliceWarning")
@pytest.mark.parametrize("loss", ["squared", "robust", "poisson"])
def test_a_report_is_plain_data(loss):
    tensor = planted((6, 5, 4), positive=True)[0]
    options = {"mask": np.arange(4) > 0, "n_starts": 1, "n_iter_max": 3, "loss": loss}
    sweep = rcp.rank_sweep(tensor, [1], **options)
    report = sweep.models[1].report
    assert eval(repr(report), {"Report": rcp.Report}) == report
    assert not [name for name in asdict(report) | asdict(sweep) if name[0] == "_"]
    assert repr(replace(sweep)) == repr(sweep)
