"""`rank_sweep(held_out=...)`."""

import dask.array as da
import numpy as np
import pytest
import tensorly as tl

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
    planted,
    random_mask,
)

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
        record["positions"] = split.read(whole(source.shape))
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
    assert sweep.suggested_rank == RANK == min(errors, key=errors.get)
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
