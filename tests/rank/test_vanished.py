"""Vanished components count for nothing, and degenerate ones give a warning."""

import numpy as np
import pytest

import tensorly_rcp as rcp
from tensorly_rcp._model.components import vanished
from tests.helpers import full, planted, random_mask

TENSOR, TRUTH = planted(rank=2, noise=0.3)
DENOISE = {"denoise": True, "random_state": 0}


@pytest.mark.parametrize(
    "options",
    [{"denoise": True}, {"l2_reg": 30}, {"denoise": True, "normalize_factors": True}],
    ids=str,
)
def test_halves_do_not_agree_on_them(options):
    halves = rcp.split_half(TENSOR, 4, n_splits=1, random_state=0, **options)
    assert (halves.congruence[:, :2] > 0.95).all()
    assert not halves.congruence[:, 2:].any()
    assert "2 of 4" in str(halves) and "components 2, 3" in str(halves)
    assert "vanished" in str(halves.model) and "degeneracy" not in str(halves.model)


def test_they_have_no_leverage():
    high, right = (rcp.randomized_parafac(TENSOR, rank, **DENOISE) for rank in (4, 2))
    found, expected = (rcp.slice_diagnostics(cp, TENSOR, 0) for cp in (high, right))
    np.testing.assert_allclose(found.leverage, expected.leverage, atol=1e-3)


def test_a_sweep_measures_the_others_and_counts_them():
    sweep = rcp.rank_sweep(TENSOR, [2, 4], **DENOISE)
    assert sweep.core_consistency[4] == pytest.approx(sweep.core_consistency[2], 1e-3)
    header, _, row, _ = str(sweep).splitlines()
    assert header.split()[-1] == "vanished" and row.split()[-1] == "2"
    assert sweep.suggested_rank == 2 and sweep.similarity[4] > 0.99


@pytest.mark.parametrize("mask", [None, random_mask()], ids=["complete", "masked"])
def test_a_faint_component_has_not_vanished(mask):
    tensor = full(([1, 1e-2, 1e-4], planted()[1][1]))
    tensor += 1e-7 * np.random.default_rng(0).normal(size=tensor.shape)
    cp = rcp.randomized_parafac(tensor, 3, mask=mask, random_state=0)
    assert not vanished(cp).any()


def test_all_of_them_can_vanish():
    assert vanished(rcp.randomized_parafac(TENSOR, 2, l2_reg=1e6, random_state=0)).all()


def test_degenerate_models_are_named():
    rng = np.random.default_rng(0)
    (a, b), (c, d), (e, f) = (rng.normal(size=(2, n)) for n in (12, 5, 4))
    terms = [(b, c, e), (a, d, e), (a, c, f)]
    tensor = sum(np.einsum("i,j,k", *term) for term in terms)
    options = {"stabilize": False, "tol": 1e-9, "n_starts": 1, "random_state": 0}
    options["n_iter_max"] = 200
    with pytest.warns(rcp.DegeneracyWarning, match="model of rank 2:"):
        rcp.rank_sweep(tensor, [1, 2], **options)
    with pytest.warns(rcp.DegeneracyWarning, match="all samples and of a half"):
        rcp.split_half(tensor, 2, n_splits=1, **options)
