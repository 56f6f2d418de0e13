"""Both estimators, alone and inside scikit-learn."""

import dataclasses
import inspect
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import check_is_fitted

from tensorly_rcp import ParafacScores, RandomizedParafac, randomized_parafac
from tests.helpers import (
    RANK,
    CountingSource,
    assert_same_factors,
    full,
    host,
    planted,
    random_mask,
)

SMALL, (_, FACTORS) = planted((30, 6, 5), 2, noise=0.01)
GAPPY = np.where(random_mask(SMALL.shape, 0.2), SMALL, np.nan)


def least_squares(cp, samples, solve=np.linalg.lstsq):
    weights, (_, second, third) = host(cp.weights), map(host, cp.factors)
    design = np.einsum("r,jr,kr->jkr", weights, second, third)
    return np.array([solve(design[x == x], x[x == x])[0] for x in samples])


def test_the_estimator(backend):
    tensor, _ = planted(noise=0.1)
    estimator = clone(RandomizedParafac(2, random_state=0)).set_params(rank=RANK)
    assert estimator.fit(tensor) is estimator
    expected = randomized_parafac(tensor, RANK, random_state=0)
    assert_same_factors(estimator.decomposition_, expected)
    assert estimator.errors_ == list(expected.report.errors)
    assert estimator.fit_transform(tensor) is estimator.decomposition_
    assert not hasattr(clone(estimator), "decomposition_")
    with pytest.raises(ValueError, match="n_samples"):
        estimator.set_params(n_samples=3)


def test_the_estimator_has_the_functions_defaults():
    parameters = inspect.signature(randomized_parafac).parameters
    defaults = {name: p.default for name, p in parameters.items()} | {"rank": 3}
    del defaults["tensor"], defaults["return_errors"], defaults["tensorly_keywords"]
    assert [*inspect.signature(RandomizedParafac).parameters] == [*defaults, "options"]
    assert RandomizedParafac(**defaults).get_params() == defaults
    for estimator in map(clone, (RandomizedParafac(3), ParafacScores(3))):
        params = estimator.get_params()
        for name, default in defaults.items():
            assert getattr(estimator, name) == params[name] == default
            assert params.get(name) == params.pop(name) == default
        assert not params and params.get("loss", "mine") == "mine"
        with pytest.raises(KeyError):
            params["los"]
        defaults.pop("mask", None)


@pytest.mark.parametrize("kind", [RandomizedParafac, ParafacScores])
def test_scikit_learns_protocol(kind):
    estimator = kind(2, svd="symeig_svd", random_state=0).set_params(linesearch=True)
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)
    check_is_fitted(pickle.loads(pickle.dumps(estimator.fit(SMALL))))
    params = clone(estimator).get_params()
    assert (params["svd"], params["linesearch"]) == ("symeig_svd", True)
    assert "n_power_iter" in inspect.signature(kind).parameters
    assert repr(estimator) == f"{kind.__name__}(rank=2, method='als')"


def test_the_estimator_is_a_dataclass():
    estimator = dataclasses.replace(RandomizedParafac(2, method="bcd"), rank=3)
    assert (estimator.rank, estimator.method) == (3, "bcd")


@pytest.mark.parametrize("kind", [RandomizedParafac, ParafacScores])
def test_later_keywords_are_listed_only_once_set(kind):
    class WithMethod(kind):
        def loss(self):
            return "mine"

    params = clone(kind(2, n_starts=1, n_iter_max=2)).get_params()
    assert randomized_parafac(SMALL, **params, loss="robust").report.loss == "robust"
    assert WithMethod(**params).fit(SMALL).loss() == "mine"
    assert "loss" in kind(2, loss="squared").get_params()


@pytest.mark.parametrize("kind", [RandomizedParafac, ParafacScores])
def test_a_later_keyword_can_be_assigned(kind):
    estimator = kind(2, n_starts=1, n_iter_max=2)
    estimator.loss = "robust"
    for twin in (clone(estimator), pickle.loads(pickle.dumps(estimator)), estimator):
        assert twin.fit(SMALL).decomposition_.report.loss == twin.loss == "robust"


def test_replace_keeps_a_loss_and_a_constraint():
    class Robust(RandomizedParafac):
        def __init__(self, rank, **options):
            super().__init__(rank, loss="robust", **options)

    given = {"smoothness": {1: 0.1}, "nn_modes": [0]}
    for estimator in (RandomizedParafac(2, loss="robust", **given), Robust(2, **given)):
        twin = dataclasses.replace(estimator, rank=3, smoothness={2: 1})
        changes = {"rank": 3, "smoothness": {2: 1}}
        assert twin.get_params() == estimator.get_params() | changes
        assert dataclasses.fields(twin) == dataclasses.fields(RandomizedParafac)
    scorer = ParafacScores(2, loss="poisson")
    assert dataclasses.replace(scorer, rank=3).loss == "poisson"


def test_scores_are_least_squares_and_invert(backend):
    tensor, _ = planted(noise=0.1)
    scorer = ParafacScores(RANK, normalize_factors=True, random_state=0)
    scores = scorer.fit_transform(tl.tensor(tensor))
    cp = scorer.decomposition_
    np.testing.assert_allclose(host(scores), least_squares(cp, tensor), atol=1e-10)
    restored = scorer.inverse_transform(scores)
    assert tl.is_tensor(scores) and tl.is_tensor(restored)
    expected = full((cp.weights, [scores, *cp.factors[1:]]))
    np.testing.assert_allclose(host(restored), expected, atol=1e-10)


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, list, np.ma.masked_invalid, xr.DataArray, da.asarray, CountingSource],
    ids=lambda wrap: wrap.__name__,
)
def test_nan_is_missing(wrap):
    scorer = ParafacScores(2, random_state=0, n_starts=1).fit(wrap(GAPPY[:20]))
    scores = scorer.transform(wrap(GAPPY[20:]))
    expected = least_squares(scorer.decomposition_, GAPPY[20:])
    # With so little noise, the prior hardly moves them.
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    residual = scorer.inverse_transform(scores) - SMALL[20:]
    assert np.linalg.norm(residual) < 0.02 * np.linalg.norm(SMALL[20:])


@pytest.mark.parametrize(("modes", "solve"), [([0], nnls), ([1], np.linalg.lstsq)])
def test_scores_are_non_negative_if_mode_0_is(modes, solve):
    scorer = ParafacScores(2, nn_modes=modes, n_iter_max=5, random_state=0).fit(SMALL)
    expected = least_squares(scorer.decomposition_, SMALL, solve)
    np.testing.assert_allclose(scorer.transform(SMALL), expected, atol=1e-8)


@pytest.mark.parametrize("data", [SMALL, GAPPY], ids=["complete", "gappy"])
@pytest.mark.parametrize(
    "options", [{}, {"normalize_factors": True}, {"non_negative": [0]}]
)
def test_with_l2_reg_the_training_samples_score_as_in_the_fit(data, options):
    exact = {"stabilize": False, "tol": 1e-12, "random_state": 0}
    scorer = ParafacScores(4, l2_reg=1.0, **exact, **options).fit(data)
    weights, (fitted, *_) = scorer.decomposition_
    np.testing.assert_allclose(
        scorer.transform(data) * weights, fitted * weights, atol=1e-3
    )


def test_a_grid_search_over_a_pipeline_finds_the_rank():
    target = FACTORS[0] @ [1.0, -1.0]
    scorer = ParafacScores(1, n_starts=1, random_state=0)
    pipeline = make_pipeline(scorer, StandardScaler(), LinearRegression())
    search = GridSearchCV(pipeline, {"parafacscores__rank": [1, 2]}, cv=2)
    search.fit(GAPPY, target)
    assert search.best_params_ == {"parafacscores__rank": 2}
    assert search.best_score_ > 0.99
    names = search.best_estimator_[:-1].get_feature_names_out()
    assert list(names) == ["parafacscores0", "parafacscores1"]


def test_frames_as_output():
    pipeline = make_pipeline(ParafacScores(2, random_state=0), StandardScaler())
    frame = pd.DataFrame(SMALL[:, :, 0], index=range(100, 130))
    scores = clone(pipeline.set_output(transform="pandas")).fit_transform(frame)
    assert list(scores) == ["parafacscores0", "parafacscores1"]
    assert scores.index.equals(frame.index)


def test_bad_use_of_scores():
    with pytest.raises(NotFittedError):
        ParafacScores(2).transform(SMALL)
    with pytest.raises(TypeError, match="mask"):
        ParafacScores(2, mask=SMALL > 0)
    scorer = ParafacScores(2).fit(SMALL)
    with pytest.raises(ValueError, match="shape"):
        scorer.transform(SMALL[:, :3])
    with pytest.raises(ValueError, match="X has shape"):
        scorer.inverse_transform(np.ones((4, 3)))
    with pytest.raises(ValueError, match="infinite"):
        scorer.transform(SMALL + np.inf)


def test_no_optional_library_is_imported():
    program = """
import sys
from tensorly_rcp import *
ParafacScores(1).fit_transform([[1, 2], [2, float("nan")], [3, 6]])
optional = "torch jax dask matplotlib sklearn xarray pandas cftime sparse"
assert not set(optional.split()) & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_subclass_may_name_an_attribute_as_tensorly_names_a_keyword():
    class Scaled(RandomizedParafac):
        def __init__(self, rank, normalize=True):
            super().__init__(rank)
            self.normalize = normalize

    twin = clone(Scaled(2).set_params(normalize="rows"))
    assert twin.get_params() == {"rank": 2, "normalize": "rows"}
    assert twin.fit(SMALL).decomposition_.report.relative_error < 0.02


def test_a_frames_columns_must_be_those_of_the_fit():
    frame = pd.DataFrame(SMALL[:, :, 0], columns=list("abcdef"))
    scorer = ParafacScores(2, random_state=0).fit(frame)
    np.testing.assert_allclose(scorer.transform(frame), scorer.transform(frame.values))
    with pytest.raises(ValueError, match="other columns"):
        scorer.transform(frame.iloc[:, ::-1])
    names = scorer.feature_names_in_
    assert names.dtype == object and list(names) == list("abcdef")
    assert not hasattr(scorer.fit(frame.values), "feature_names_in_")


EXPECTED_FAILURES = {
    "check_complex_data": "Complex data is fitted, where the check wants a refusal.",
    "check_do_not_raise_errors_in_init_or_set_params": (
        "It takes **options for a keyword, and unknown keywords are refused at once."
    ),
}
NOT_A_TRANSFORMER = {
    "check_pipeline_consistency": "As in TensorLy, fit_transform returns a CP tensor."
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (ParafacScores, EXPECTED_FAILURES),
        (RandomizedParafac, EXPECTED_FAILURES | NOT_A_TRANSFORMER),
    ],
)
def test_scikit_learns_own_checks(kind, expected):
    estimator = kind(1, n_starts=1, random_state=0)
    results = check_estimator(estimator, expected_failed_checks=expected)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_objects_are_read_as_numbers():
    scorer = ParafacScores(2, n_starts=1, random_state=0)
    expected = scorer.fit_transform(GAPPY)
    np.testing.assert_array_equal(scorer.fit_transform(GAPPY.astype(object)), expected)
    with pytest.raises(TypeError, match="must hold numbers"):
        scorer.fit(np.full((3, 2), "text", object))


def test_features_are_counted_beside_a_sparse_part():
    estimator = RandomizedParafac(1, sparsity=2, n_starts=1, n_iter_max=1)
    assert estimator.fit(SMALL).n_features_in_ == SMALL.shape[1]


class Shifted(ParafacScores):
    def __init__(self, rank, shift=0.0, **options):
        super().__init__(rank, **options)
        self.shift = shift

    def transform(self, X):
        return super().transform(X) + self.shift


class ShiftedAndNamed(Shifted):
    def __init__(self, rank, *, name="", **options):
        super().__init__(rank, **options)
        self.name = name


def test_a_clone_keeps_the_arguments_that_subclasses_add():
    scorer = ShiftedAndNamed(2, name="a", shift=1.0, svd="symeig_svd", random_state=0)
    twin = clone(clone(scorer).set_params(shift=5.0))
    assert twin.get_params() == scorer.get_params() | {"shift": 5.0}
    assert (twin.name, twin.svd) == ("a", "symeig_svd")
    np.testing.assert_allclose(
        twin.fit_transform(SMALL), scorer.fit_transform(SMALL) + 4
    )


def test_a_subclass_lists_later_keywords_only_once_given():
    class Robust(RandomizedParafac):
        def fit_transform(self, tensor, y=None):
            return randomized_parafac(tensor, loss="robust", **self.get_params())

    # A new keyword must not join these, which subclasses have always had.
    assert len(Robust(2).get_params()) == 21
    assert Robust(2, random_state=0).fit_transform(SMALL).report.loss == "robust"
    search = GridSearchCV(
        RandomizedParafac(2, n_starts=1, random_state=0),
        {"smoothness": [{1: 0.01}]},
        scoring=lambda estimator, X: -estimator.errors_[-1],
        cv=2,
    )
    assert search.fit(SMALL).best_estimator_.get_params()["smoothness"] == {1: 0.01}
