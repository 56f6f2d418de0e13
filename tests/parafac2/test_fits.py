"""Fits against planted models, TensorLy, and errors that are summed directly."""

import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import apply_parafac2_projections, parafac2_to_slices

import tensorly_rcp as rcp
from tests.helpers import CountingSource
from tests.parafac2 import ragged
from tests.parafac2.cases import (
    RANK,
    assert_same,
    error,
    fit,
    fitted,
    gaps,
    rebuilt,
    small,
)


def test_the_result_is_in_tensorlys_layout_and_as_good():
    slices, model = small().slices, fitted()
    for ours, theirs in zip(rebuilt(model), parafac2_to_slices(model), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    _, (_, profiles, _) = apply_parafac2_projections(model)
    assert [len(profile) for profile in profiles] == [len(x) for x in slices]
    assert model.report.relative_error == pytest.approx(error(slices, model))
    theirs = parafac2(slices, RANK, random_state=0, n_iter_max=100)
    assert error(slices, model) < 1.001 * error(slices, theirs)
    assert model.report.converged and model.report.core_shape == (8, 13, 13)
    assert "PARAFAC2 model of rank 3 and shape (8, 1" in str(model)


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("non_negative", [False, [0, 2]])
@pytest.mark.parametrize("make", [ragged.gc_ms, ragged.collinear])
def test_planted_factors_are_found(make, non_negative, hidden):
    problem = make(1)
    slices, mask = gaps(problem.slices, hidden)
    model = fit(slices, problem.scores.shape[1], mask=mask, non_negative=non_negative)
    assert ragged.congruence(problem, model) > 0.99
    assert model.report.relative_error == pytest.approx(error(slices, model, mask))
    assert not non_negative or min(f.min() for f in model.factors[::2]) >= 0


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"mixed_signs": True},
        {"sizes": [1, 0.1, 0.01]},
        {"count": 70, "rows": (3, 5)},
        {"columns": 4},
    ],
    ids=str,
)
def test_exact_slices_are_fitted_exactly(keywords):
    problem = small(noise=0, **{"count": 16} | keywords)
    model = fit(problem.slices)
    assert max(error(problem.slices, model), model.report.relative_error) < 1e-7
    assert ragged.congruence(problem, model) > 0.9999


def test_exact_slices_are_completed_exactly():
    slices = small(noise=0).slices
    incomplete, mask = gaps(slices, 0.2)
    assert error(slices, fit(incomplete, mask=mask)) < 1e-7


def test_signs_that_the_data_does_not_tell_are_positive():
    assert fit(small(noise=0.2, count=30, cosine=0).slices).factors[0].min() > 0


def test_one_slice_of_other_signs_among_many_is_found():
    sizes = np.ones((200, RANK))
    sizes[17, 1] = -1
    problem = small(noise=0.01, count=200, cosine=0.5, sizes=sizes)
    assert np.argwhere(fit(problem.slices).factors[0] < 0)[:, 0].tolist() == [17]


def test_a_component_of_a_few_slices_among_many_is_found():
    sizes = np.ones((600, RANK))
    sizes[2:, 2] = 0
    problem = small(noise=0.01, count=600, sizes=sizes)
    model = fit(problem.slices, non_negative=[0], n_iter_max=15)
    assert ragged.congruence(problem, model) > 0.99


def test_order_and_signs_are_fixed():
    model = fit(small().slices, random_state=1, normalize_factors=True)
    weights, (a, h, c), _ = model
    assert (np.diff(weights) < 0).all() and a.min() > 0 and np.allclose(h, h.T)
    assert (c.max(axis=0) == abs(c).max(axis=0)).all()
    assert np.allclose([np.linalg.norm(f, axis=0) for f in model.factors], 1)
    other = fit([-x for x in small().slices], normalize_factors=True)
    other.projections = [-projection for projection in other.projections]
    assert_same(model, other, atol=0.02 * weights[0] / 10)
    assert_same(fit(small().slices), fitted(), atol=0)


def test_refinement_makes_up_for_a_poor_basis():
    slices = small(noise=1, columns=200).slices
    poor = {"n_oversamples": 0, "n_power_iter": 0}
    exact = error(slices, fit(slices, n_oversamples=200))
    assert error(slices, fit(slices, **poor)) < 1.001 * exact
    unrefined = fit(slices, n_refine=0, **poor)
    assert unrefined.report.relative_error == pytest.approx(error(slices, unrefined))
    assert error(slices, unrefined) > 1.01 * exact
    on_disk = fit(list(map(CountingSource, slices)), **poor)
    assert not on_disk.report.factors_converged


def test_too_high_a_rank_keeps_the_true_components_and_hidden_entries():
    problem, clean = small(count=20, columns=40), small(noise=0, count=20, columns=40)
    slices, mask = gaps(problem.slices)
    model = fit(slices, RANK + 2, mask=mask, non_negative=[0, 2])
    assert error(clean.slices, model, [~m for m in mask]) < 0.1


def test_the_ridge_counters_degeneracy():
    slices = np.random.default_rng(1).normal(size=(6, 3, 4))
    keywords = {"n_starts": 1, "tol": 0, "n_iter_max": 200}
    with pytest.warns(rcp.DegeneracyWarning, match="stabilize=True"):
        fit(slices, stabilize=False, **keywords)
    assert fit(slices, **keywords).report.cancellation < 5


def test_peaks_that_change_their_shape_keep_positive_scores():
    rng = np.random.default_rng(2)
    amounts, spectra = rng.uniform(0.2, 1.2, (20, 3)), rng.random((40, 3)) ** 3
    centres = rng.normal([-3, 0, 3], 0.3, (20, 1, 3))
    widths = rng.uniform(0.8, 1.2, (20, 1, 3))
    peaks = np.exp(-0.5 * ((np.linspace(-8, 8, 50)[:, None] - centres) / widths) ** 2)
    peaks /= np.linalg.norm(peaks, axis=1, keepdims=True)
    problem = ragged.Problem(peaks * amounts[:, None] @ spectra.T, amounts, spectra)
    assert ragged.congruence(problem, fit(problem.slices)) > 0.99


def test_columns_that_are_missing_from_whole_slices():
    rng = np.random.default_rng(9)
    spectra = np.exp(
        -(((np.linspace(0, 1, 30)[:, None] - [0.3, 0.45, 0.6]) / 0.3) ** 2)
    )
    slices = [
        rng.random((40, 3)) ** 4 * [1, 0.3, 0.1] @ spectra.T
        + rng.normal(0, 1e-3, (40, 30))
        for _ in range(4)
    ]
    mask = [np.broadcast_to(rng.random(30) > k / 10, (40, 30)) for k in range(4)]
    assert error(slices, fit(slices, mask=mask, n_starts=1), [~m for m in mask]) < 0.01


@pytest.mark.parametrize("count", [0, 1, 7])
def test_an_explicit_number_of_iterations(count):
    slices = small().slices
    model, errors = fit(slices, n_iter_max=count, tol=0, return_errors=True)
    assert len(errors) == model.report.n_iter == count and not model.report.converged
    assert model.report.relative_error == pytest.approx(error(slices, model))


@pytest.mark.parametrize(
    ("keywords", "starts"),
    [
        ({"init": "svd", "svd": "truncated_svd", "linesearch": False}, 1),
        ({"init": "random", "n_starts": 17, "n_iter_parafac": 5}, 17),
        ({"nn_modes": {0, 2}, "n_starts": 2, "tol": 1e-8}, 2),
        ({"sketch": "columns", "n_starts": 1, "verbose": True}, 1),
        ({"init": tl.random.random_cp((8, 12, 20), RANK, random_state=0)}, 1),
        (
            {"init": tl.random.random_cp((8, 3, 20), 3, random_state=0), "n_starts": 3},
            3,
        ),
    ],
)
def test_other_keywords_reach_the_same_fit(keywords, starts):
    model = fit(small().slices, **keywords)
    assert model.report.n_starts == starts
    assert error(small().slices, model) < 1.01 * fitted().report.relative_error


@pytest.mark.filterwarnings("ignore::tensorly_rcp.DegeneracyWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_small_call_reports_its_own_error(seed):
    rng = np.random.default_rng(seed)
    rank, count = rng.integers(1, 5), rng.integers(1, 6)
    columns, scale = rank + rng.integers(16), 10.0 ** rng.choice([-200, 0, 200])
    slices = [rng.normal(size=(rank + rng.integers(6), columns)) for _ in range(count)]
    slices[-1] *= count == 1 or rng.random() < 0.7
    mask = [
        (rng.random(x.shape) > seed % 2 / 4) | np.eye(*x.shape, dtype=bool)
        for x in slices
    ]
    for observed in mask:
        observed[0] = observed[:, 0] = True
    given = [x * scale for x in slices]
    copies, modes = [x.copy() for x in given], [[], [0], [2], [0, 2]][seed % 4]
    model = fit(given, rank, mask=mask, non_negative=modes, n_iter_max=30, n_starts=2)
    model.weights = model.weights / scale
    reported = model.report.relative_error
    assert reported == pytest.approx(error(slices, model, mask), abs=1e-7)
    assert reported <= 1 and all(model.factors[mode].min() >= 0 for mode in modes)
    assert all(map(np.array_equal, given, copies))
