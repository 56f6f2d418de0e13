"""Each warning has a class of its own, and points at the line that made the call."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest

from tensorly_rcp import (
    ParafacScores,
    project,
    randomized_parafac,
    rank_sweep,
    split_half,
)
from tensorly_rcp._backend import adopt, use
from tensorly_rcp._warnings import (
    ConvergenceWarning,
    DegeneracyWarning,
    EmptySliceWarning,
    UsageWarning,
)
from tests.helpers import RANK, full, planted

TENSOR, TRUTH = planted((8, 7, 6), positive=True)
MASK = np.ones(TENSOR.shape, bool)
MASK[2] = False
FIT = {"mask": MASK, "n_iter_max": 3, "random_state": 0}

EMPTY = {
    "squared": lambda: randomized_parafac(TENSOR, RANK, **FIT),
    "smooth": lambda: randomized_parafac(TENSOR, RANK, smoothness={0: 0.1}, **FIT),
    "robust": lambda: randomized_parafac(TENSOR, RANK, loss="robust", **FIT),
    "poisson": lambda: randomized_parafac(TENSOR, RANK, loss="poisson", **FIT),
    "project": lambda: project(TRUTH, TENSOR, 0, mask=MASK),
    "sweep": lambda: rank_sweep(TENSOR, [1], n_starts=1, held_out=0.1, **FIT),
    "estimator": lambda: ParafacScores(1).fit(np.where(MASK, TENSOR, np.nan)),
}


def only(category, call):
    with pytest.warns(UserWarning) as caught:
        call()
    (found,) = [warning for warning in caught if warning.category is category]
    assert (found.filename, found.lineno) == (__file__, call.__code__.co_firstlineno)


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_slice_is_named_once(name):
    only(EmptySliceWarning, EMPTY[name])


def test_degeneracy():
    a, b, c = planted(rank=2)[1][1]
    x = full((None, [a[:, [0, 0, 1]], b[:, [0, 1, 0]], c[:, [1, 0, 0]]]))
    plain = {"stabilize": False, "tol": 1e-9, "n_starts": 1, "random_state": 0}
    only(DegeneracyWarning, lambda: randomized_parafac(x, 2, **plain))
    only(DegeneracyWarning, lambda: ParafacScores(2, **plain).fit(x))


def test_an_argument_without_effect():
    only(UsageWarning, lambda: randomized_parafac(TENSOR, 1, orthogonalise=True))


def test_a_module_whose_name_starts_like_ours_is_a_caller():
    code = compile("call(tensor, 1, orthogonalise=True)", "theirs.py", "exec")
    scope = {"__name__": "tensorly_rcp_x", "call": randomized_parafac, "tensor": TENSOR}
    with pytest.warns(UsageWarning) as caught:
        exec(code, scope)
    assert caught[0].filename == "theirs.py"


QUIET = {
    "split_half": lambda: split_half(TENSOR, 1, 1, 1, n_starts=1, **FIT),
    "held_out": EMPTY["sweep"],
    "robust scores": lambda: project(TRUTH, TENSOR, 0, mask=MASK, loss="robust"),
}


@pytest.mark.filterwarnings("ignore::tensorly_rcp.EmptySliceWarning")
@pytest.mark.parametrize("name", QUIET)
def test_the_filters_of_the_process_are_left_alone(name, monkeypatch):
    # A first call may import a library that installs filters of its own.
    QUIET[name]()
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", Mock(wraps=warnings.catch_warnings))
        QUIET[name]()
        warnings.catch_warnings.assert_not_called()


def test_one_thread_does_not_silence_another():
    def other_thread(cp, error):
        if cp.shape != TENSOR.shape:
            calls.append(pool.submit(EMPTY["project"]).result())

    calls = []
    with ThreadPoolExecutor(1) as pool, pytest.warns(EmptySliceWarning) as caught:
        split_half(TENSOR, 1, n_splits=1, n_iter_max=1, callback=other_thread)
    assert len(caught) == len(calls)


def test_torch_shares_read_only_memory_without_a_warning(monkeypatch):
    torch = pytest.importorskip("torch")
    array = np.broadcast_to(np.arange(3.0), (2, 3))
    with use("pytorch"), monkeypatch.context() as patch:
        # torch warns once in a process, so the test looks at what it is given.
        given, convert = [], torch.from_numpy
        patch.setattr(torch, "from_numpy", lambda x: convert(given.append(x) or x))
        shared = adopt(array).numpy()
    assert given[0].flags.writeable and not array.flags.writeable
    assert np.shares_memory(shared, array) and np.array_equal(shared, array)


@pytest.mark.parametrize("words", ["The scores had not settled", ".*had not converged"])
@pytest.mark.parametrize(
    ("loss", "limit"), [("poisson", "_SCORES_SWEEPS"), ("robust", "_SCORES_ROUNDS")]
)
def test_filters_match_the_words_for_unconverged_scores(
    loss, limit, words, monkeypatch
):
    module = "tensorly_rcp._fit.losses." + loss.replace("poisson", "deviance")
    monkeypatch.setattr(f"{module}.{limit}", 1)
    monkeypatch.setattr(f"{module}._SCORES_GAIN", -np.inf)
    counts = np.random.default_rng(0).poisson(10 * TENSOR)
    warnings.filterwarnings("error", words)
    with pytest.raises(ConvergenceWarning):
        project(TRUTH, counts, 0, loss=loss)
