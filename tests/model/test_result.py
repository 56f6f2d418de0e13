"""The returned model, its report, and the controls on a fit."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from tensorly_rcp import randomized_parafac
from tests.helpers import RANK, assert_same_factors, error, full, host, planted


def test_tensorly_accepts_the_result(backend):
    tensor = tl.tensor(planted(noise=0.1)[0])
    cp = randomized_parafac(tensor, RANK, random_state=0)
    weights, factors = cp
    assert isinstance(cp, CPTensor) and len(factors) == 3
    np.testing.assert_array_equal(host(weights), 1)
    np.testing.assert_allclose(host(tl.cp_to_tensor(cp)), full(cp), atol=1e-10)
    np.testing.assert_allclose(full(tl.cp_normalize(cp)), full(cp), atol=1e-10)
    continued = parafac(tensor, RANK, init=cp, n_iter_max=2)
    assert error(tensor, continued) == pytest.approx(error(tensor, cp), rel=1e-6)
    restored = pickle.loads(pickle.dumps(cp))
    assert restored.report == cp.report
    assert_same_factors(restored, cp)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("noise", [0, 1e-9, 1e-6, 1e-4, 1e-2, 0.3])
@pytest.mark.parametrize("n_refine", ["auto", 0])
def test_the_reported_error_is_true(backend, dtype, noise, n_refine):
    tensor, _ = planted(noise=noise, dtype=dtype)
    cp = randomized_parafac(tensor, RANK, n_refine=n_refine, random_state=0)
    eps = float(np.finfo(dtype).eps)
    expected = pytest.approx(error(tensor, cp), rel=eps**0.5, abs=2 * eps)
    assert cp.report.relative_error == expected
    assert cp.report.relative_error < 1.01 * noise + max(10 * eps, 1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
def test_order_signs_and_normalization(backend, dtype):
    tensor, _ = planted(noise=0.1, dtype=dtype)
    cp = randomized_parafac(tensor, RANK, normalize_factors=True, random_state=0)
    weights = host(cp.weights)
    assert np.all(np.diff(weights.real) < 0) and np.all(weights.imag == 0)
    for mode, factor in enumerate(map(host, cp.factors)):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
        peaks = factor[np.abs(factor).argmax(axis=0), range(RANK)]
        assert mode == 2 or np.allclose(peaks, np.abs(peaks))
    plain = randomized_parafac(tensor, RANK, random_state=0)
    np.testing.assert_allclose(full(cp), full(plain), atol=1e-10)


@pytest.mark.parametrize("method", ["als", "bcd"])
@pytest.mark.parametrize("limit", [1, 2, 40])
@pytest.mark.parametrize("tol", [0, None])
def test_zero_tolerance_runs_every_iteration(method, limit, tol):
    cp, errors = randomized_parafac(
        planted()[0],
        RANK,
        method=method,
        n_iter_max=limit,
        tol=tol,
        return_errors=True,
        random_state=0,
    )
    assert cp.report.n_iter == len(errors) == limit
    assert errors == list(cp.report.errors)
    assert (cp.report.converged, cp.report.stop_reason) == (False, "n_iter_max")


def test_not_converged_at_the_limit(backend):
    tensor, _ = planted(rank=12)
    report = randomized_parafac(tensor, RANK, n_iter_max=3, random_state=0).report
    assert (report.n_iter, report.converged) == (3, False)


def test_an_explicit_tolerance_is_tensorlys():
    tensor, _ = planted(rank=12)
    report = randomized_parafac(
        tensor, RANK, tol=1e-4, n_refine=0, n_starts=1, random_state=0
    ).report
    changes = -np.diff(report.errors)
    assert report.converged and changes[-1] < 1e-4 <= changes[:-1].min()


def test_on_a_small_tensor_the_tolerance_holds_in_refinement_too():
    tensor, _ = planted(rank=20)
    options = {"tol": 1e-9, "stabilize": False, "random_state": 0}
    cp = randomized_parafac(tensor, RANK, **options)
    further = parafac(tensor, RANK, init=cp, n_iter_max=1)
    assert cp.report.converged and error(tensor, cp) - error(tensor, further) < 2e-9


def test_the_error_counts_the_rounding_of_components_that_cancel():
    tensor, (_, factors) = planted(rank=1, dtype="float32")
    start = ([1e7 + 1, -1e7], [np.repeat(factor, 2, axis=1) for factor in factors])
    cp = randomized_parafac(tensor, 2, init=start, n_iter_max=0, random_state=0)
    assert error(tensor, cp) > 0.01
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), rel=1e-3)


def test_the_report_is_frozen_and_complete():
    report = randomized_parafac(
        planted(noise=0.1)[0], RANK, n_oversamples=2, random_state=0
    ).report
    assert report.core_shape == (5, 5, 5)
    assert 0 < report.compression_error < 0.11
    assert list(report.seconds) == ["check", "compress", "solve", "refine"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.n_iter = 0


@pytest.mark.parametrize("method", ["als", "bcd", "deflation"])
def test_the_callback_sees_each_model_and_changes_nothing(method):
    tensor, _ = planted(noise=0.1)
    seen = []

    def callback(cp, reported):
        seen.append(reported)
        assert reported == pytest.approx(error(tensor, cp))

    cp = randomized_parafac(
        tensor, RANK, method=method, callback=callback, random_state=0
    )
    assert seen[1:] == list(cp.report.errors)
    assert_same_factors(
        cp, randomized_parafac(tensor, RANK, method=method, random_state=0)
    )


@pytest.mark.parametrize("method", ["als", "deflation"])
def test_the_callback_can_stop_the_fit(backend, method):
    tensor, _ = planted(noise=0.1)
    models = []
    cp = randomized_parafac(
        tensor,
        RANK,
        method=method,
        callback=lambda cp, _: models.append(cp) or len(models) == 3,
        random_state=0,
    )
    assert (cp.report.n_iter, cp.report.stop_reason) == (2, "callback")
    assert not cp.report.converged
    np.testing.assert_allclose(full(cp), full(models[-1]), atol=1e-10)


@pytest.mark.parametrize("method", ["als", "bcd", "deflation"])
def test_a_start_with_weights_is_used_exactly_and_left_alone(backend, method):
    tensor, _ = planted(noise=0.1)
    factors = [tl.tensor(f) for f in planted(seed=3)[1][1]]
    start = CPTensor((tl.tensor(np.array([0.5, -2.0, 3.0])), factors))
    before, first = copy.deepcopy(start), []
    randomized_parafac(
        tensor,
        RANK,
        init=start,
        method=method,
        callback=lambda *a: first.append(a),
        random_state=0,
    )
    np.testing.assert_allclose(full(first[0][0]), full(start), atol=1e-10)
    assert first[0][1] == pytest.approx(error(tensor, start))
    unchanged = randomized_parafac(
        tensor, RANK, init=start, method=method, n_iter_max=0, random_state=0
    )
    np.testing.assert_allclose(full(unchanged), full(start), atol=1e-10)
    assert_same_factors(start, before)


def test_a_good_start_keeps_its_order_and_is_never_made_worse():
    tensor, _ = planted(noise=0.5)
    best = randomized_parafac(tensor, RANK, random_state=0)
    start = (None, [factor[:, ::-1] for factor in best.factors])
    cp = randomized_parafac(
        tensor, RANK, init=start, n_power_iter=0, n_refine=0, random_state=0
    )
    assert error(tensor, cp) <= error(tensor, best) + 1e-12
    np.testing.assert_allclose(cp.factors[0], start[1][0], atol=1e-6)


@pytest.mark.parametrize("verbose", [False, True])
def test_progress_is_shown_only_when_asked(capsys, verbose):
    randomized_parafac(planted(noise=0.1)[0], RANK, verbose=verbose, random_state=0)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert (
        ("error=" in shown.err and "refine" in shown.err) if verbose else not shown.err
    )
