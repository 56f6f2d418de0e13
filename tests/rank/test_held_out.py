"""`rank_sweep(held_out=...)`."""

import dask.array as da
import numpy as np
import pytest
import sparse
import tensorly as tl
import xarray as xr

from tensorly_rcp import compress, plot, rank_sweep
from tensorly_rcp._input.masks.split import RandomSplit
from tensorly_rcp._input.source import Source
from tensorly_rcp._operands.blocks import whole
from tensorly_rcp._rank import validation
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    assert_same_factors,
    full,
    host,
    planted,
    random_mask,
)
from tests.sparse.containers import as_sparse, listed

TENSOR = planted(noise=0.1)[0]
WEIGHTS = random_mask() * np.random.default_rng(2).uniform(0.5, 2, SHAPE)
SPOILT = np.where(WEIGHTS > 0, TENSOR, np.nan)


def test_the_split_is_random_and_the_same_in_every_window():
    shape = (60, 50, 40)
    split = RandomSplit.draw(shape, 0.1, np.random.default_rng(0))
    chosen = split.read(whole(shape))
    assert np.array_equal(split.complement().read(whole(shape)), ~chosen)
    window = (slice(7, 20), slice(0, 50), slice(39, 40))
    part = split.part(window).read(whole(chosen[window].shape))
    assert np.array_equal(part, chosen[window])
    assert np.array_equal(split.read(window), chosen[window])
    for mode, length in enumerate(shape):
        # Independent draws leave no singular value above the Marchenko-Pastur edge.
        matrix = tl.unfold((chosen - 0.1) / 0.3, mode)
        assert np.linalg.norm(matrix, 2) < 1.1 * (length**0.5 + matrix.shape[1] ** 0.5)


@pytest.fixture
def unseen(monkeypatch):
    """Record the held-out positions, and the models that were fitted without them."""
    record, within, fit = {}, Source.within, validation.fit

    def note_split(source, split):
        record["positions"] = host(split.read(whole(source.shape)))
        return within(source, split)

    def note_models(*arguments):
        record["fits"] = list(fit(*arguments))
        return record["fits"]

    monkeypatch.setattr(Source, "within", note_split)
    monkeypatch.setattr(validation, "fit", note_models)
    return record


def assert_true_errors(sweep, unseen, weights):
    def error(cp, weights):
        return np.sqrt(
            np.sum(weights * (TENSOR - full(cp)) ** 2) / np.sum(weights * TENSOR**2)
        )

    hidden, model = unseen["positions"], unseen["fits"][0].model
    assert hidden.mean() == pytest.approx(0.2, abs=0.02)
    assert model.report.relative_error == pytest.approx(error(model, weights * ~hidden))
    assert sweep.held_out_errors[RANK] == pytest.approx(error(model, weights * hidden))
    assert sweep.errors[RANK] == pytest.approx(error(sweep.models[RANK], weights))


def test_errors_are_those_on_entries_not_fitted(backend, unseen):
    sweep = rank_sweep(tl.tensor(TENSOR), [RANK], held_out=0.2, random_state=0)
    assert_true_errors(sweep, unseen, 1)
    assert sweep.held_out_errors[RANK] < 0.11


@pytest.mark.parametrize(
    ("tensor", "options", "weights"),
    [
        (SPOILT, {"mask": WEIGHTS}, WEIGHTS),
        (np.ma.masked_invalid(SPOILT), {}, WEIGHTS > 0),
        (TENSOR, {"mask": WEIGHTS[0]}, WEIGHTS[0]),
        (CountingSource(SPOILT), {"mask": WEIGHTS, "max_memory": 400_000}, WEIGHTS),
        (da.from_array(TENSOR, (13, 20, 18)), {}, 1),
        (da.from_array(SPOILT, (13, 20, 18)), {"mask": da.asarray(WEIGHTS)}, WEIGHTS),
    ],
    ids=["weights", "masked", "broadcast", "streamed", "dask", "dask mask"],
)
def test_masks_weights_and_sources(unseen, tensor, options, weights):
    quick = {"n_starts": 1, "n_iter_max": 3, "random_state": 0}
    sweep = rank_sweep(tensor, [RANK], held_out=0.2, **quick, **options)
    assert_true_errors(sweep, unseen, weights)


def test_the_table_the_plot_and_the_suggestion():
    options = {"ranks": [2, 3, 4], "n_starts": 1, "random_state": 0}
    sweep = rank_sweep(TENSOR, held_out=0.1, **options)
    plain, errors = rank_sweep(TENSOR, **options), sweep.held_out_errors
    assert sweep.suggested_rank == RANK and errors[RANK] < 1.001 * min(errors.values())
    assert "held-out" in repr(sweep) and f"{errors[4]:.5g}" in repr(sweep)
    assert plain.held_out_errors is None and "held-out" not in repr(plain)
    assert list(plot.rank_sweep(sweep).axes[0].lines[-1].get_ydata()) == [
        *errors.values()
    ]
    assert_same_factors(sweep.models[4], plain.models[4])


@pytest.mark.parametrize(
    "change",
    [{"held_out": value} for value in (1, 10, -0.1, np.nan, True, "0.1", 1e-9)]
    + [{"method": "deflation"}, {"tensor": compress(TENSOR, 3, random_state=0)}],
    ids=lambda change: str(change)[:24],
)
def test_bad_input(change):
    with pytest.raises((ValueError, TypeError), match="held_out"):
        rank_sweep(**{"tensor": TENSOR, "ranks": [1], "held_out": 0.1} | change)


def test_mask_is_blamed_only_for_the_slices_that_it_empties(recwarn):
    mask = np.ones(SHAPE, bool)
    mask[:12] = False
    mask[range(1, 12), range(1, 12), range(1, 12)] = True
    rank_sweep(TENSOR, [1], mask=mask, held_out=0.5, n_starts=1, random_state=0)
    assert ["1 slice(s) of mode 0" in str(w.message) for w in recwarn] == [True]


CHOSEN, DIMS = ~random_mask(hidden=0.2, seed=7), ["a", "b", "c"]
QUICK = {"n_starts": 1, "n_iter_max": 2, "random_state": 0}


def lazy(array):
    return da.from_array(array, (13, -1, -1))


def test_the_callers_own_entries_are_held_out(backend, unseen):
    sweep = rank_sweep(tl.tensor(TENSOR), [RANK], held_out=tl.tensor(CHOSEN), **QUICK)
    np.testing.assert_array_equal(unseen["positions"], CHOSEN)
    assert_true_errors(sweep, unseen, 1)


@pytest.mark.parametrize(
    ("store", "store_split"),
    [
        (np.asarray, as_sparse),
        (np.asarray, lambda a: np.ma.array(np.ones(SHAPE), mask=~a)),
        (lambda a: xr.DataArray(a, dims=DIMS), lambda a: xr.DataArray(a, dims=DIMS).T),
        (lazy, lambda a: da.from_array(a, 11)),
        (as_sparse, as_sparse),
        (as_sparse, CountingSource),
        (as_sparse, lambda a: sparse.COO.from_numpy(a, fill_value=True)),
        (as_sparse, lambda a: lazy(sparse.COO(a))),
        (lambda a: lazy(sparse.COO(a)), as_sparse),
    ],
)
def test_own_entries_in_any_container(unseen, store, store_split):
    tensor, mask = store(TENSOR), store(WEIGHTS)
    sweep = rank_sweep(tensor, [RANK], mask=mask, held_out=store_split(CHOSEN), **QUICK)
    unseen["positions"] = CHOSEN
    assert_true_errors(sweep, unseen, WEIGHTS)


@pytest.mark.parametrize("store", [np.asarray, as_sparse])
def test_whole_fibres_are_held_out_by_broadcasting(store):
    fibres, options = CHOSEN[:, :1], {"n_starts": 1, "random_state": 0}
    sweep = rank_sweep(
        store(TENSOR), [2, 3, 4], mask=store(WEIGHTS), held_out=fibres, **options
    )
    assert sweep.suggested_rank == RANK
    assert sweep.held_out_errors[RANK] == pytest.approx(0.1, abs=0.02)


def test_own_entries_of_a_vast_list():
    cells, shape = np.array(np.nonzero(np.ones((4, 4, 4)))), (3000,) * 3
    ones, chosen = listed(cells, np.ones(64), shape), cells[:, ::7]
    split = listed(chosen, np.ones(10, bool), shape)
    with pytest.warns(UserWarning, match="mask hides"):
        sweep = rank_sweep(
            ones, [1], mask=ones, held_out=split, n_starts=1, random_state=0
        )
    assert sweep.held_out_errors[1] < 1e-3


def test_a_slice_that_is_held_out_whole_is_blamed_on_held_out(recwarn):
    rank_sweep(TENSOR, [1], held_out=np.arange(SHAPE[2]) < 2, **QUICK)
    (message,) = (str(w.message) for w in recwarn)
    assert message.startswith("held_out") and "2 slice(s) of mode 2" in message


@pytest.mark.parametrize("mask", [None, WEIGHTS])
@pytest.mark.parametrize(
    "split", [CHOSEN[1:], CHOSEN * 0.5, CHOSEN & False, CHOSEN | True, [["a"]]]
)
def test_a_bad_array_is_refused_before_any_fit(split, mask):
    with pytest.raises((ValueError, TypeError), match=r"^held_out"):
        rank_sweep(TENSOR, [1], mask=mask, held_out=split, callback=pytest.fail)
