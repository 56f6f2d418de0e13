"""What every constraint promises, wherever it is used."""

import numpy as np
import pytest
import tensorly as tl
from scipy.optimize import minimize
from scipy.sparse import coo_array

import tensorly_rcp as rcp
from tensorly_rcp._operands.observed.weighted import WeightedBlocks
from tensorly_rcp._solvers.constraints import TABLE
from tests.constraints.cases import (
    ALONE,
    CASES,
    PEAKS,
    SIGNED,
    SPIKES,
    assert_holds,
    on_mode_1,
    penalty,
    planted_with,
)
from tests.helpers import RANK, CountingSource, error, full, host, random_mask

PENALTIES = ["smoothness", "l1_reg", "group_lasso", "l2_square_reg"]
pytestmark = pytest.mark.filterwarnings("ignore:The components cancel")


def fit(tensor, values, rank=RANK, **options):
    return rcp.randomized_parafac(
        tensor, rank, random_state=0, **on_mode_1(values), **options
    )


def check(cp, values, tensor, clean, mask=True):
    assert_holds(values, cp.factors[1])
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
    assert cp.report.converged and error(clean, cp) < 0.05


def test_every_constraint_has_a_case():
    assert set(TABLE) == {name for values, _ in CASES.values() for name in values}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("form", ["dense", "masked", "sparse", "source", "bcd"])
def test_it_holds_and_the_error_is_true(name, form):
    values, factor = CASES[name]
    tensor, clean = planted_with(factor)
    wrap = {"sparse": coo_array, "source": CountingSource}.get(form, np.asarray)
    mask = random_mask() if form == "masked" else None
    method = "bcd" if form == "bcd" else "als"
    cp = fit(wrap(tensor), values, mask=mask, method=method, n_oversamples=5)
    check(cp, values, tensor, clean, True if mask is None else mask)


@pytest.mark.parametrize("name", ALONE)
def test_backends_agree(backend, name):
    values, factor = CASES[name]
    tensor, _ = planted_with(factor)
    given = tl.tensor(tensor.astype("float32"))
    cp = fit(given, values)
    assert all(type(f) is type(given) and f.dtype == given.dtype for f in cp.factors)
    assert_holds(values, cp.factors[1], tol=1e-6)
    tl.set_backend("numpy")
    assert error(full(fit(tensor, values)), cp) < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_it_holds_on_data_that_does_not_suit_it(name):
    values, _ = CASES[name]
    noise = np.random.default_rng(0).standard_normal((6, 7, 5))
    for tensor, rank, n_iter_max in [
        (noise, 5, 15),
        (noise, 2, 0),
        (-abs(noise), 2, 15),
        (0 * noise, 2, 15),
        (noise[:1, :1], 1, 15),
    ]:
        cp = rcp.randomized_parafac(
            tensor, rank, n_iter_max=n_iter_max, n_starts=1, random_state=0, **values
        )
        assert cp.report.relative_error == pytest.approx(error(tensor, cp), abs=1e-7)
        for factor in cp.factors:
            assert_holds(values, factor)


@pytest.mark.parametrize("name", ALONE)
def test_fixed_modes_and_callbacks(name):
    values, factor = CASES[name]
    tensor, clean = planted_with(factor)
    start, seen = fit(tensor, values), []
    new = fit(tensor[:9], values, init=start, fixed_modes=[1, 2])
    np.testing.assert_array_equal(new.factors[1], start.factors[1])
    assert error(clean[:9], new) < 0.05
    start.factors[1] = np.random.default_rng(0).standard_normal(factor.shape)
    cp = fit(
        tensor,
        values,
        init=start,
        fixed_modes=[0, 2],
        callback=lambda cp, _: seen.append(cp.factors[1]),
    )
    check(cp, values, tensor, clean)
    for factor in seen:
        assert_holds(values, factor)
    if name not in PENALTIES:
        with pytest.raises(ValueError, match=f"fixed_modes and {name}"):
            fit(tensor, values, init=start, fixed_modes=[1])


@pytest.mark.parametrize("name", [n for n in ALONE if not TABLE[n].needs_real])
def test_complex_data(name):
    values, factor = CASES[name]
    phases = np.exp(1j * np.arange(24))[:, None, None]
    tensor, clean = (phases * part for part in planted_with(factor * (0.6 + 0.8j)))
    mask = random_mask()
    check(fit(tensor, values), values, tensor, clean)
    check(fit(tensor, values, mask=mask), values, tensor, clean, mask)


@pytest.mark.parametrize("name", ["orthogonal", "unimodality", "l1_reg"])
def test_a_mode_whose_equations_come_in_pieces(name, monkeypatch):
    def in_pieces(data, mask_stats, rank):
        return WeightedBlocks(
            data, mask_stats.mean_weight, mask_stats.observed, room=400
        )

    values, factor = CASES[name]
    (tensor, clean), mask = planted_with(factor), random_mask()
    whole = fit(tensor, values, mask=mask)
    monkeypatch.setattr("tensorly_rcp._fit.strategies.observed.weighted", in_pieces)
    cp = fit(tensor, values, mask=mask)
    check(cp, values, tensor, clean, mask)
    assert error(full(whole), cp) < 2e-3


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_general_solver_cannot_lower_the_stated_objective(name, masked):
    tensor = planted_with(PEAKS)[0][:4, ::3, :3]
    mask = random_mask(tensor.shape, 0.2) if masked else np.ones(tensor.shape, bool)
    values = {name: 0.2}

    def objective(flat):
        cp = np.ones(2), np.split(flat.reshape(-1, 2), [4, 11])
        model = np.einsum("ir,jr,kr->ijk", *cp[1])
        return ((tensor - model)[mask] ** 2).sum() + mask.mean() * penalty(values, cp)

    seen, options = [], {"mask": mask, "stabilize": False, "tol": 1e-13}
    cp = fit(tensor, values, 2, callback=lambda cp, _: seen.append(cp), **options)
    ours = np.concatenate(seen[-1].factors).ravel()
    best = minimize(objective, ours, options={"maxiter": 20})
    assert objective(ours) <= best.fun * (1 + 1e-6)
    # What is returned has those shapes, and but for a ridge the least-squares sizes.
    terms = np.einsum("ir,jr,kr->ijkr", *seen[-1].factors)
    sizes = np.linalg.lstsq(terms[mask], tensor[mask])[0]
    expected = terms.sum(axis=-1) if name == "l2_square_reg" else terms @ sizes
    np.testing.assert_allclose(full(cp), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["l1_reg", "group_lasso"])
@pytest.mark.parametrize("scale", [1e-40, 1000])
def test_strengths_have_no_units(name, scale):
    tensor, _ = planted_with(SIGNED)
    plain, scaled = (fit(tensor * s, {name: 0.1}) for s in (1, scale))
    np.testing.assert_array_equal(plain.factors[1] == 0, scaled.factors[1] == 0)
    assert not plain.factors[1][~SIGNED.any(axis=1)].any()
    assert error(full(plain) * scale, scaled) < 1e-6


@pytest.mark.parametrize("name", [n for n in CASES if "reg" not in n])
def test_a_zeroed_term_comes_back(name):
    values, factor = CASES[name]
    tensor, clean = planted_with(factor)
    start = fit(tensor, values)
    start.factors[1][:, -1] = 0
    check(fit(tensor, values, init=start), values, tensor, clean)


def test_signs_are_chosen_to_suit_several_modes():
    tensor = -full((None, [PEAKS.cumsum(axis=0) - 1, PEAKS, SPIKES]))
    cp = rcp.randomized_parafac(
        tensor, RANK, monotonicity={0: True}, unimodality={1: True}, random_state=0
    )
    assert error(tensor, cp) < 1e-8


def test_sweeps_and_estimators():
    values = {"unimodality": True, "smoothness": 0.05}
    tensor, clean = planted_with(PEAKS)
    brief = {"n_iter_max": 10, "n_starts": 2, "random_state": 0}
    options = on_mode_1(values) | {"simplex": {2: 1.0}} | brief
    sweep = rcp.rank_sweep(tensor, [2, 3], **options)
    estimator = rcp.RandomizedParafac(3, **options).fit(tensor)
    for cp in [*sweep.models.values(), estimator.decomposition_]:
        assert_holds(values, cp.factors[1])
        assert_holds({"simplex": 1.0}, cp.factors[2])
    scorer = rcp.ParafacScores(3, **on_mode_1(values), random_state=0).fit(tensor)
    rebuilt = host(scorer.inverse_transform(scorer.transform(tensor)))
    assert np.linalg.norm(rebuilt - clean) < 0.05 * np.linalg.norm(clean)


@pytest.mark.parametrize("name", ALONE)
def test_scores_refuse_what_couples_the_samples(name):
    scorer = rcp.ParafacScores(RANK, **{name: {0: ALONE[name][0]}})
    with pytest.raises(ValueError, match=f"{name} on mode 0 couples"):
        scorer.fit(planted_with(PEAKS)[0])


@pytest.mark.parametrize("name", CASES)
def test_it_holds_with_slices_that_are_not_observed(name):
    values, factor = CASES[name]
    (tensor, _), mask = planted_with(factor), random_mask()
    mask[:, [0, 8, 19]] = False
    with pytest.warns(UserWarning, match="hides all"):
        cp = fit(tensor, values, mask=mask)
    assert_holds(values, cp.factors[1])
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
