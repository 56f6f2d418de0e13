"""TensorLy's keywords, through the function, both estimators and the sweep."""

import inspect

import numpy as np
import pytest
import tensorly as tl
from sklearn.base import clone
from tensorly import decomposition

import tensorly_rcp as rcp
from tensorly_rcp._input.arguments.keywords import _TABLE
from tensorly_rcp.decomposition import KEYWORDS
from tests.helpers import RANK, assert_same_factors, full, host, planted

TENSOR = planted((8, 7, 6), 2, noise=0.1)[0]
ENTRANCES = {
    "function": lambda **k: rcp.randomized_parafac(TENSOR, 2, **k),
    "estimator": lambda **k: clone(rcp.RandomizedParafac(2, **k)).fit_transform(TENSOR),
    "scores": lambda **k: clone(rcp.ParafacScores(2, **k)).fit(TENSOR).decomposition_,
    "sweep": lambda **k: rcp.rank_sweep(TENSOR, [2], **k).models[2],
}


@pytest.fixture(params=ENTRANCES)
def fit(request):
    quick = {"random_state": 0, "n_iter_max": 4, "n_starts": 1}
    return lambda **keywords: ENTRANCES[request.param](**quick, **keywords)


@pytest.mark.parametrize(
    "solver",
    [
        "parafac",
        "non_negative_parafac",
        "non_negative_parafac_hals",
        "constrained_parafac",
        "randomised_parafac",
    ],
)
def test_every_keyword_of_tensorlys_is_known(solver):
    parameters = inspect.signature(getattr(decomposition, solver)).parameters
    assert set(parameters) <= {"tensor", "rank", "return_errors", *KEYWORDS, *_TABLE}


STEERING = {
    "svd": "randomized_svd",
    "linesearch": True,
    "cvg_criterion": "rec_error",
    "svd_mask_repeats": 0,
    "exact": True,
    "orthogonalise": False,
}
OFF = {"l2_reg": None, "sparsity": None, "sparsity_coefficients": [None, 0, None]}


@pytest.mark.filterwarnings("error:orthogonalise")
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (STEERING | OFF | {"l1_reg": None, "nn_modes": None}, {}),
        ({"tol": False}, {"tol": 0}),
        ({"tol_outer": 0.1}, {"tol": 0.1}),
        ({"nn_modes": "all"}, {"non_negative": True}),
        ({"nn_modes": {0, 2}, "non_negative": True}, {"non_negative": [0, 2]}),
        ({"non_negative": {0: True, 1: False}}, {"non_negative": [0]}),
        ({"non_negative": [False, True, False]}, {"non_negative": [1]}),
        ({"non_negative": [True, None, None]}, {"non_negative": [0]}),
        ({"non_negative": {0: None, 2: True}}, {"non_negative": [2]}),
        ({"non_negative": np.array([False, True, False])}, {"non_negative": [1]}),
    ],
    ids=lambda keywords: next(iter(keywords), ""),
)
def test_translations(fit, theirs, ours):
    assert_same_factors(fit(**theirs), fit(**ours))


def test_orthogonalise_warns_once_at_the_callers_line(fit):
    with pytest.warns(UserWarning, match="not constrained to be orthogonal") as caught:
        fit(orthogonalise=True)
    assert [w.filename for w in caught if "orthog" in str(w.message)] == [__file__]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sparsity_coefficients": [0, 0.1, None]}, "coefficients .*parafac_hals"),
        ({"l2_reg": {0: 0.1}}, "l2_reg .*constrained_parafac"),
        ({"n_samples": 100}, "n_samples .*randomised_parafac"),
        ({"normalise_factors": True}, "did you mean 'normalize_factors'"),
        ({"orthogonalize": True}, "did you mean 'orthogonalise'"),
        ({"xyz": 1}, "'xyz' .*remove it"),
        ({"cvg_criterion": "fit"}, "cvg_criterion"),
        ({"nn_modes": "some"}, "nn_modes"),
        ({"nn_modes": 0}, "nn_modes"),
        ({"nn_modes": [0], "non_negative": [1]}, "nn_modes and non_negative"),
        ({"tol": 0.1, "tol_outer": 0.2}, "tol_outer"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_refusals(fit, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**keywords)


@pytest.mark.parametrize("old_length", [5, 40])
def test_fixed_modes_score_new_samples(backend, old_length):
    new, (_, (first, second, _)) = planted(noise=0.1)
    factors = [first, second, np.ones((old_length, RANK))]
    cp = (tl.tensor([2.0, 3.0, 4.0]), [tl.tensor(factor) for factor in factors])
    scored = rcp.randomized_parafac(tl.tensor(new), RANK, init=cp, fixed_modes=[0, 1])
    design = np.einsum("ir,jr->ijr", first, second).reshape(-1, RANK)
    scores = np.linalg.lstsq(design, new.reshape(len(design), -1))[0].T
    np.testing.assert_array_equal(host(scored.factors[1]), second)
    expected = full((None, [first, second, scores]))
    np.testing.assert_allclose(full(scored), expected, atol=1e-8)
    with pytest.raises(ValueError, match="init has factors"):
        rcp.randomized_parafac(new, RANK, init=cp, fixed_modes=[0, 2])


def test_the_differences_from_tensorly_that_the_manual_names():
    flags = {"non_negative": [True, False, True], "n_iter_max": 5, "random_state": 0}
    assert decomposition.constrained_parafac(TENSOR, 2, **flags).factors[1].min() >= 0
    assert rcp.randomized_parafac(TENSOR, 2, **flags).factors[1].min() < 0
    assert tl.validate_cp_rank(TENSOR.shape, 1.5) == 24
    with pytest.raises(ValueError, match=r"rank is 1\.5"):
        rcp.randomized_parafac(TENSOR, 1.5)
    for kind in (rcp.RandomizedParafac, rcp.ParafacScores):
        with pytest.raises(TypeError, match="return_errors"):
            kind(2, return_errors=True)
