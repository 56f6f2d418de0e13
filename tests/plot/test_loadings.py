"""Grids of loadings, outliers, crowded lines, gaps and awkward labels."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.text import Text

import tensorly_rcp as rcp
from tensorly_rcp import bootstrap, plot
from tests.helpers import planted

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_rcp.EmptySliceWarning")

TENSOR, TRUTH = planted((6, 20, 4), 2, noise=0.05)
NAMES = list("abcdef")
MISTYPED = pd.Series(list("uuuvvv"), list("fedCba"))
DATA = xr.DataArray(TENSOR, {"who": NAMES, "day": range(20)}, ["who", "day", "x"])


def grid(figure, rows):
    return np.reshape(figure.axes, (rows, -1))


def heights(axis):
    return [bar.get_height() for bar in axis.patches]


def ticks(axis):
    return [tick.get_text() for tick in axis.get_xticklabels()]


def test_components_are_bars_for_names_and_lines_otherwise():
    cp = rcp.randomized_parafac(DATA, 2, random_state=0)
    axes = grid(plot.components(cp, bars=["x"], components=[1, 0]), 2)
    assert [axis.get_title() for axis in axes[0]] == ["who", "day", "x"]
    assert ticks(axes[1, 0]) == NAMES
    for (who, day, x), component in zip(axes, [1, 0]):
        assert who.get_ylabel() == f"component {component}"
        np.testing.assert_array_equal(heights(who), cp[1][0][:, component])
        np.testing.assert_array_equal(day.lines[0].get_ydata(), cp[1][1][:, component])
        np.testing.assert_array_equal(heights(x), cp[1][2][:, component])
        assert list(who.lines[-1].get_ydata()) == [0, 0]


@pytest.mark.parametrize(
    "kind",
    [
        pd.Categorical,
        xr.DataArray,
        lambda groups: pd.Series(groups, NAMES)[::-1],
        lambda groups: xr.DataArray(groups, {"who": NAMES})[::-1],
    ],
)
def test_groups_colour_and_sort_their_bars(kind):
    cp = rcp.randomized_parafac(DATA, 1, random_state=0)
    groups = {"who": kind(list("vuvuwv")), "day": ["w", "u"] * 10}
    figure = plot.components(cp, groups=groups)
    who, day, _ = figure.axes
    (legend,) = figure.legends
    key = {
        patch.get_facecolor(): text.get_text()
        for patch, text in zip(legend.get_patches(), legend.get_texts())
    }
    assert ticks(who) == list("acfbde")
    assert [key[bar.get_facecolor()] for bar in who.patches] == list("vvvuuw")
    assert [key[bar.get_facecolor()] for bar in day.patches] == groups["day"]
    np.testing.assert_array_equal(heights(who), cp[1][0][[0, 2, 5, 1, 3, 4], 0])


@pytest.mark.parametrize("length", [60, 70, 99, 100, 1200])
def test_all_names_are_written_if_they_fit_a_page_or_else_the_largest(length):
    values = np.ones(length)
    values[[40, 7, 50]] = 9, -8, 7
    names = [f"n{n}" for n in range(length)]
    data = xr.DataArray(np.outer(values, [1, 2]), {"a": names}, ["a", "b"])
    figure = plot.components(rcp.randomized_parafac(data, 1))
    axis = figure.axes[0]
    if length == 60:
        assert ticks(axis) == names and figure.get_figwidth() <= 11
    else:
        assert axis.get_xlabel() == "largest: n40; n7; n50"
        assert figure.get_figwidth() < 8.5
    dots = axis.collections[0].get_offsets() if length >= 100 else []
    assert len(dots) + len(axis.patches) == length


def test_a_covariate_shades_and_sorts_its_slices():
    cp = rcp.randomized_parafac(DATA, 1, random_state=0)
    ph = pd.Series([7.5, 6.1, np.nan, 8.0, 6.5, 7.0], NAMES, name="$pH")
    figure = plot.components(cp, groups={"who": ph[::-1], "x": [0.5, 1.5] * 2})
    who, bar = figure.axes[0], figure.axes[-1]
    assert ticks(who) == list("befadc") and len(figure.legends[0].get_texts()) == 2
    assert bar.get_ylabel() == "$pH" and bar.get_ylim() == (6.1, 8.0)
    colours = [patch.get_facecolor() for patch in who.patches]
    np.testing.assert_allclose(colours[3], pyplot.get_cmap()(1.4 / 1.9))
    assert colours[5] == (0.75, 0.75, 0.75, 1)


def test_a_bootstrap_is_drawn_with_its_intervals():
    result = bootstrap(DATA, 3, "day", n_resamples=20, random_state=0)
    axes = grid(plot.components(result, components=[1, 2]), 2)
    (who, day, x), noise = axes
    ends = np.array(who.collections[0].get_segments())[:, :, 1].T
    np.testing.assert_allclose(ends, np.array(result.interval("who"))[:, :, 1])
    band = x.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == set(np.array(result.interval("x"))[:, :, 1].flat)
    assert len(day.patches) == 20 and not day.collections
    assert "unstable" in noise[0].get_ylabel() and who.get_ylabel() == "component 1"


def test_maps_are_outer_products_on_sorted_coordinates():
    data = DATA.assign_coords(day=np.arange(20)[::-1] * 2.5).copy()
    data[2] = np.nan
    cp = rcp.randomized_parafac(data, 2, mask=data.notnull(), random_state=0)
    figure = plot.maps(cp, ("day", "who"), components=[1])
    axis = figure.axes[0]
    expected = np.outer(cp[1][1][::-1, 1], cp[1][0][:, 1])
    expected[:, 2] = np.nan
    drawn = axis.collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn, expected / np.nanmax(abs(expected)))
    assert ticks(axis) == NAMES and axis.get_ylim() == (-1.25, 48.75)
    assert (figure.get_supylabel(), figure.get_supxlabel()) == ("day", "who")


def test_many_maps_stay_a_page_wide_and_images_upright():
    figure = plot.maps(planted(rank=7, positive=True)[1], [0, -1])
    assert len(figure.axes) == 8 and figure.get_figwidth() < 8.5
    assert figure.axes[0].yaxis_inverted() and figure.axes[-1].get_ylim() == (0, 1)


def test_slices_that_were_never_observed_are_not_drawn():
    data = DATA.copy()
    data[2] = data[:, [4, 6]] = np.nan
    halves = rcp.split_half(data, 1, "x", 1, mask=data.notnull(), random_state=0)
    for figure in (
        plot.factors(halves.model),
        plot.split_half(halves),
        plot.components(halves.model),
    ):
        who, day = figure.axes[:2]
        drawn = heights(who) or who.lines[0].get_ydata()
        assert np.flatnonzero(np.isnan(drawn)).tolist() == [2]
        assert np.flatnonzero(np.isnan(day.lines[0].get_ydata())).tolist() == [4, 6]
        assert np.flatnonzero(day.lines[0].get_markevery()).tolist() == [5]
    assert who.lines[0].get_xydata().tolist() == [[2, 0]]


WAVES = np.sin(2 * np.pi * np.arange(1464)[:, None] / 24 + np.arange(3)) * [3, 2, 1]


def test_the_callers_own_line_lies_on_the_drawn_one():
    axis = plot.factors((None, [WAVES, np.ones((2, 3))])).axes[0]
    (own,) = axis.plot(WAVES[:, 2])
    drawn, own = (
        line.get_transform().transform(line.get_xydata())
        for line in (axis.lines[2], own)
    )
    np.testing.assert_array_equal(drawn, own)


def test_stacked_lines_are_apart_and_on_one_scale():
    factors = [WAVES, np.zeros((2, 3))]
    figure = plot.factors((None, factors), components=[2, 0], stacked=True)
    for axis, factor in zip(figure.axes, factors):
        upper, lower = lines = np.array([line.get_ydata() for line in axis.lines])
        assert upper.min() > lower.max()
        assert [tick.get_text() for tick in axis.get_yticklabels()] == ["2", "0"]
        shifted_back = lines.T - axis.get_yticks()
        np.testing.assert_allclose(shifted_back, factor[:, [2, 0]], atol=1e-12)


@pytest.mark.parametrize("name", ["pdf", "svg", "ps", "pgf"])
def test_a_vector_backend_gets_the_same_figure_without_latex(name, monkeypatch):
    def sizes():
        figures = plot.factors(TRUTH), plot.components(TRUTH), plot.outliers(slices)
        return [(figure.dpi, *figure.get_size_inches()) for figure in figures]

    slices = rcp.slice_diagnostics(TRUTH, DATA, 0)
    expected = sizes()
    monkeypatch.setenv("PATH", "")
    pyplot.switch_backend(name)
    try:
        assert sizes() == expected
    finally:
        pyplot.switch_backend("agg")


def test_halves_are_overlaid_with_one_sign_and_scale():
    tensor, (_, truth) = planted(noise=0.1)
    halves = rcp.split_half(tensor, 3, n_splits=1, random_state=0)
    halves.models[0][1].factors[1] = -3 * halves.models[0][1].factors[1]
    for row, value in zip(grid(plot.split_half(halves), 3), halves.congruence[0]):
        assert f"{value:.2f}" in row[0].get_ylabel()
        for axis, factor in zip(row, truth[1:], strict=True):
            first, second = (line.get_ydata() for line in axis.lines[:2])
            np.testing.assert_allclose(first, second, atol=0.05)
            assert max(abs(first @ factor) / np.linalg.norm(factor, axis=0)) > 0.99


def test_outliers_draws_the_limits_and_names_only_what_is_beyond_them():
    tensor, truth = planted(noise=0.1)
    clean = plot.outliers(rcp.slice_diagnostics(truth, tensor, 0))
    assert not clean.axes[0].texts
    tensor[1], tensor[2], tensor[4] = tensor[1] + 5, tensor[2] + 1, np.nan
    found = rcp.slice_diagnostics(truth, tensor, 0, np.isfinite(tensor))
    (axis,) = plot.outliers(found).axes
    points = np.column_stack([found.leverage, found.residual])
    np.testing.assert_array_equal(
        axis.collections[0].get_offsets(), np.delete(points, 4, axis=0)
    )
    named = {text.get_text(): text.xy for text in axis.texts}
    assert named == {str(row): tuple(points[row]) for row in (1, 2)}
    assert axis.lines[0].get_xdata()[0] == found.leverage_limit
    assert axis.lines[1].get_ydata()[0] == found.residual_limit
    (text,) = plot.outliers(found, n_labels=1).axes[0].texts
    assert text.get_text() == "1"


@pytest.mark.filterwarnings("error", "ignore:A half has only")
@pytest.mark.parametrize("kind", ["factors", "components", "split_half", "outliers"])
def test_awkward_labels_are_drawn_whole_and_as_text(kind):
    names = [r"$\nonsense$", "<b>&amp;", "_a $1 $2", "W" * 60, "M" * 60, "z" * 500]
    dims = [r"$\who$ <" + "W" * 52, "<day>", r"$\x$"]
    data = xr.DataArray(TENSOR[:, :6], dict(zip(dims, [names, names])), dims)
    halves = rcp.split_half(data, 2, 2, 1, random_state=0)
    figure = {
        "factors": lambda: plot.factors(halves.model),
        "components": lambda: plot.components(halves.model, groups={1: names}),
        "split_half": lambda: plot.split_half(halves),
        "outliers": lambda: plot.outliers(
            replace(rcp.slice_diagnostics(halves.model, data, 0), residual_limit=0),
            n_labels=6,
        ),
    }[kind]()
    figure.savefig(io.BytesIO(), format="svg")
    figure.draw_without_rendering()
    wanted = {*names[:5], dims[0], "z" * 40 + "…" + "z" * 39}
    texts = [
        t for t in figure.findobj(Text) if t.get_visible() and t.get_text() in wanted
    ]
    assert {text.get_text() for text in texts} == wanted
    page = figure.bbox.padded(1)
    for text in texts:
        assert all(page.contains(*p) for p in text.get_window_extent().get_points())
    assert all(min(axis.bbox.size) > figure.dpi for axis in figure.axes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cp: plot.components(cp, groups=NAMES), "dict by mode"),
        (lambda cp: plot.components(cp, groups={"who": "abcdef"}), "each of the 6"),
        (lambda cp: plot.components(cp, groups={1: NAMES}), "each of the 20"),
        (lambda cp: plot.components(cp, groups={"y": NAMES}), "named 'who'"),
        (lambda cp: plot.components(cp, groups={0: NAMES, 1: range(20)}), "26 diff"),
        (lambda cp: plot.components(cp, groups={0: MISTYPED}), "lacks 'c'"),
        (lambda cp: plot.components(cp, bars=["y"]), "bars has 'y'"),
        (lambda cp: plot.components(planted(rank=41)[1]), r"components=range\(40"),
        (lambda cp: plot.maps(cp, 0), "give two"),
        (lambda cp: plot.maps(cp, ("who", 0)), "give two"),
        (lambda cp: plot.maps(cp, (0, "y")), "named 'who'"),
        (lambda cp: plot.factors(cp, components=range(10**12)), "from 0 to 0"),
        (lambda cp: plot.factors(cp, stacked="yes"), "stacked"),
        (plot.outliers, "slice_diagnostics"),
        (plot.split_half, "split_half"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(rcp.randomized_parafac(DATA, 1))
