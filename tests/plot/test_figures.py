import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tensorly_rcp import plot, randomized_parafac, rank_sweep
from tests.helpers import RANK, host, planted


def test_factors_and_convergence_draw_the_model(backend):
    cp = randomized_parafac(planted(noise=0.1)[0], RANK, random_state=0)
    for axis, factor in zip(plot.factors(cp).axes, cp.factors, strict=True):
        np.testing.assert_array_equal(
            [line.get_ydata() for line in axis.lines], host(factor).T
        )
    (line,) = plot.convergence(cp).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), cp.report.errors)


def test_names_are_shown_as_written():
    names = [r"$\nonsense$", "cost in $ and $", "<b>_x^"]
    figure = plot.factors(planted(dtype=complex)[1], mode_names=names, components=[2])
    figure.savefig(io.BytesIO())
    assert [axis.get_title() for axis in figure.axes] == names
    assert not any(axis.title.get_parse_math() for axis in figure.axes)
    assert [line.get_label() for line in figure.axes[0].lines] == ["2"]


def test_rank_sweep_marks_the_suggestion():
    sweep = rank_sweep(planted(noise=0.1)[0], [2, 3, 4], random_state=0)
    curve, mark = plot.rank_sweep(sweep).axes[0].lines
    assert list(curve.get_ydata()) == list(sweep.errors.values())
    assert mark.get_xdata()[0] == RANK


def test_bad_input():
    model = planted()[1]
    with pytest.raises(ValueError, match="mode_names"):
        plot.factors(model, mode_names=["one"])
    with pytest.raises(ValueError, match="components"):
        plot.factors(model, components=[RANK])
    with pytest.raises(TypeError, match="no report"):
        plot.convergence(model)
    with pytest.raises(TypeError, match="sweep"):
        plot.rank_sweep(model)


def drawn(coordinate, attrs=None):
    """The first panel for a model whose first mode has this coordinate."""
    values = np.outer(np.arange(1, len(coordinate) + 1), [1, 2])
    data = xr.DataArray(values, {"$x": ("$x", coordinate, attrs)}, ["$x", "y"])
    cp = randomized_parafac(data, 1)
    figure = plot.factors(cp)
    figure.savefig(io.BytesIO(), dpi=20)
    assert [axis.get_title() for axis in figure.axes] == ["$x", "y"]
    assert figure.axes[1].get_xlabel() == "index"
    return figure.axes[0], cp.factors[0][:, 0]


@pytest.mark.parametrize("dtype", ["float32", "M8[ns]"])
def test_numbers_and_dates_are_the_axis(dtype):
    coordinate = (np.array([3, 1, 2]) * 10**15).astype(dtype)
    axis, factor = drawn(coordinate, {"long_name": "Cost", "units": r"$\per$"})
    assert axis.get_xlabel() == r"Cost ($\per$)"
    np.testing.assert_array_equal(axis.lines[0].get_xdata(), coordinate[[1, 2, 0]])
    np.testing.assert_array_equal(axis.lines[0].get_ydata(), factor[[1, 2, 0]])


@pytest.mark.parametrize(
    ("coordinate", "ticks"),
    [
        (["b", r"$\nonsense$", "b"], ["b", r"$\nonsense$", "b"]),
        (np.array([90, 30], "m8[m]").astype("m8[ns]"), ["1:30:00", "0:30:00"]),
        ([f"s{n}" for n in range(100)], [f"s{n}" for n in range(0, 100, 5)]),
    ],
)
def test_other_coordinates_are_ticks(coordinate, ticks):
    axis, factor = drawn(coordinate)
    assert [tick.get_text() for tick in axis.get_xticklabels()] == ticks
    np.testing.assert_array_equal(axis.lines[0].get_ydata(), factor)


@pytest.mark.parametrize(
    ("coordinate", "joined"),
    [
        ([f"s{n}" for n in range(20)], False),
        (pd.CategoricalIndex([7, 2, 5]), False),
        (pd.CategoricalIndex(["low", "high"], ["low", "high"], ordered=True), True),
        (pd.period_range("2020", periods=3, freq="M"), True),
        (pd.date_range("2020", periods=3, tz="Europe/Paris"), True),
        (pd.interval_range(0, 3), True),
        ([1, 2, 3], True),
    ],
)
def test_only_ordered_labels_are_joined(coordinate, joined):
    (line,) = drawn(coordinate)[0].lines
    assert (line.get_linestyle() != "None") == joined and line.get_marker() != "None"
