"""Plots of a model's factors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.arguments import checks as check
from .._model.components import vanished
from .._model.labels import Label, Labels, labels_of, row_name, unnamed
from .._model.modes import without_names
from .._model.summary import unstable
from ..result import Bootstrap, observed_rows
from . import _modes as modes
from ._groups import Groups, add_colour_bar, read_groups
from ._layout import AS_WRITTEN, add_legend, fit_to_text, inches, panels
from ._profiles import draw_profiles, split_profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND_ENTRIES = 10
# Inches for each of many stacked lines.
_PER_LINE = 0.2
# Inches for a colour bar with its text, and how much small text fits in an inch.
_COLOUR_BAR, _LETTERS_PER_INCH, _TICKS_PER_INCH = 0.8, 15, 3
_LARGEST = 3


def factors(
    cp: Any,
    *,
    mode_names: Sequence[str] | None = None,
    components: Sequence[int] | None = None,
    stacked: bool = False,
) -> "Figure":
    """Draw each mode's factor in its own panel, with one line per component.

    A model of an xarray tensor is drawn against that tensor's coordinates, with their
    ``long_name`` and ``units``. Labels with no order, such as names, get points only.
    Slices with no observed entry are left out.

    Parameters
    ----------
    cp : CPTensor
        The model. The weights are not drawn, and complex factors show their real part.
    mode_names : list of str, optional
        A title per mode, shown exactly as written; by default the dimensions' names.
    components : list of int, optional
        The components to draw; all by default.
    stacked : bool, default False
        Draw the components one above the other, on the same scale, for lines that
        would hide each other. Each is shifted, and a tick marks its zero.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from tensorly_rcp import datasets, plot
    >>> _, cp = datasets.low_rank((30, 20, 10), 2, random_state=0)
    >>> len(plot.factors(cp, mode_names=["sample", "wavelength", "time"]).axes)
    3
    """
    loadings, labels, quantity = _loadings(cp)
    names = modes.checked_names(mode_names, labels)
    shown = modes.checked_components(components, loadings[0].shape[1])
    stacked = check.flag(stacked, "stacked")
    figure, axes = panels(1, len(loadings))
    widths = []
    for axis, matrix, label, name in zip(axes[0], loadings, labels, names):
        widths.append(_draw_factor(axis, matrix, shown, label, stacked))
        axis.set_title(name, **AS_WRITTEN)
        axis.set_xlabel(modes.axis_title(label), **AS_WRITTEN)
    axes[0, 0].set_ylabel(f"{quantity}, by component" if stacked else quantity)
    if len(shown) <= _LEGEND_ENTRIES:
        add_legend(figure, list(zip(axes[0, 0].lines, map(str, shown))), "component")
    fit_to_text(figure, axes, widths, max(2.5, _PER_LINE * len(shown) * stacked))
    return figure


def components(
    cp: Any,
    *,
    groups: Mapping[int | str, Sequence[Any]] | None = None,
    bars: Sequence[int | str] = (),
    mode_names: Sequence[str] | None = None,
    components: Sequence[int] | None = None,
) -> "Figure":
    """Draw a grid of loadings, with a row per component and a column per mode.

    Ordered modes are lines, and names are bars about a zero line, or dots from 100 on.
    If the page has no room for a mode's names, each panel names only its largest
    loadings. A slice with no observed entry is a break in a line, or a cross.

    Parameters
    ----------
    cp : CPTensor, Parafac2Tensor or Bootstrap
        The model. The weights are not drawn, and complex factors show their real part.
        A result of `bootstrap` adds its 95% intervals, as bands or error bars.
        For PARAFAC2, mode 1 overlays the profiles of up to 100 evenly spaced slices,
        each times its score, in the colours of the slices' groups.
    groups : dict, optional
        By mode, the group of each slice, such as ``{"sample": diet}``. A Series or a
        DataArray that has the mode's labels is matched by them, and anything else by
        position. The mode is drawn as bars or dots with a colour per group, sorted by
        group unless its coordinate is ordered. Numbers with over 20 values, or floats
        that mostly differ, are a continuous covariate, and get a colour bar.
    bars : list of int or str, optional
        Further modes to draw as bars or dots, such as samples that have only numbers.
    mode_names : list of str, optional
        A title per mode, shown exactly as written; by default the dimensions' names.
    components : list of int, optional
        The components to draw, up to 40; all by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from tensorly_rcp import datasets, plot
    >>> _, cp = datasets.low_rank((6, 20, 10), 2, random_state=0)
    >>> len(plot.components(cp, groups={0: ["treated", "control"] * 3}).axes)
    6
    """
    result = cp if isinstance(cp, Bootstrap) else None
    cp, profiles = split_profiles(result.model if result else cp)
    loadings, labels, quantity = _loadings(cp)
    names, lengths = modes.checked_names(mode_names, labels), list(map(len, loadings))
    shown = modes.checked_rows(components, loadings[0].shape[1])
    grouped, key = read_groups(groups, labels_of(cp), lengths)
    barred = check.modes(without_names(bars, "bars", labels_of(cp)), "bars", len(names))
    named = {
        mode for mode, own in enumerate(labels) if not modes.is_ordered(own.values)
    }
    named.update(barred, grouped, [result.mode] if result else [])
    figure, axes = panels(len(shown), len(loadings))
    if key:
        add_legend(figure, key, "")
    covariates = [own for own in grouped.values() if own.scale]
    spare = _COLOUR_BAR * len(covariates)
    listed = [m in named and not modes.has_order(own) for m, own in enumerate(labels)]
    widths = modes.share_page(
        [n * (own and n < modes.MANY_NAMES) for n, own in zip(lengths, listed)],
        spare + sum(inches(legend)[0] for legend in figure.legends),
    )
    for mode, (column, label) in enumerate(zip(axes.T, labels)):
        matrix, bounds = loadings[mode][:, shown], _bounds(result, mode, shown)
        if profiles and mode == 1:
            draw_profiles(column, profiles, shown, label, grouped, barred)
        elif mode in named:
            rows = _draw_named(column, matrix, bounds, label, grouped.get(mode))
            _name_slices(column, matrix, label, rows, widths[mode])
        else:
            _draw_ordered(column, matrix, bounds, label)
        modes.frame(column, label, names[mode])
    for axis, title in zip(axes[:, 0], _row_titles(cp, result, shown)):
        axis.set_ylabel(title)
    if quantity != "loading":
        figure.supylabel(quantity, fontsize="medium")
    for covariate in covariates:
        add_colour_bar(axes[0, -1], covariate)
    fit_to_text(figure, axes, widths, 1.35, spare)
    return figure


def _bounds(result: Bootstrap | None, mode: int, shown: list[int]) -> list[Any]:
    """For each component that is shown, its lower and upper bounds in two rows."""
    if result is None or mode == result.mode:
        return [None] * len(shown)
    bounds = np.array(result.interval(mode))
    return [bounds[:, :, component] for component in shown]


def _row_titles(cp: Any, result: Bootstrap | None, shown: list[int]) -> list[str]:
    doubtful = unstable(result.congruence) if result else False
    # Only a fit's report tells a vanished component from a placeholder or a small one.
    gone = vanished(cp) & hasattr(cp, "report")
    notes = np.where(gone, "\n(vanished)", np.where(doubtful, "\n(unstable)", ""))
    return [f"component {component}{notes[component]}" for component in shown]


def _loadings(cp: Any) -> tuple[list[np.ndarray], Labels, str]:
    """The real factors with NaN in unobserved rows, the labels, and the axis title."""
    _, matrices = check.model(cp, "cp")
    loadings = [
        np.where(observed[:, None], matrix.real, np.nan)
        for matrix, observed in zip(matrices, observed_rows(cp))
    ]
    quantity = "loading (real part)" if np.iscomplexobj(matrices[0]) else "loading"
    return loadings, labels_of(cp) or unnamed(len(matrices)), quantity


def _draw_factor(
    axis: "Axes", matrix: np.ndarray, shown: list[int], label: Label, stacked: bool
) -> float:
    """Draw one mode's lines, and return the inches that they need."""
    positions = modes.place(axis, label, len(matrix))
    joined, columns = modes.is_ordered(label.values), matrix[:, shown]
    style: dict[str, Any] = {}
    if stacked:
        zeros = _baselines(columns)
        columns, style = columns + zeros, {"linewidth": 0.7}
        axis.set_yticks(zeros, list(map(str, shown)))
        axis.grid(axis="y", color="0.85")
    for component, column in zip(shown, columns.T):
        modes.draw_line(axis, positions, column, joined, label=str(component), **style)
    return modes.width_for(len(matrix), not joined, 2.9, long=5.0 if stacked else 2.9)


def _baselines(columns: np.ndarray) -> np.ndarray:
    """The height of each column's zero, so that it lies just below the one before."""
    above, below = (np.nanmax(x, axis=0, initial=0) for x in (columns, -columns))
    heights = np.maximum(above + below, (above + below).max() / 3 or 1) * 1.1
    return below - np.cumsum(heights)


def _draw_ordered(
    column: Sequence["Axes"], matrix: np.ndarray, bounds: list[Any], label: Label
) -> None:
    for axis, values, own in zip(column, matrix.T, bounds):
        positions = modes.place(axis, label, len(values))
        modes.draw_line(axis, positions, values, True, color="0.2", lw=0.8, ms=3)
        if own is not None:
            modes.draw_band(axis, positions, own)


def _draw_named(
    column: Sequence["Axes"],
    matrix: np.ndarray,
    bounds: list[Any],
    label: Label,
    groups: Groups | None,
) -> np.ndarray:
    """Draw bars or dots, and return the rows in their order from left to right."""
    rows = np.arange(len(matrix))
    ordered = modes.has_order(label)
    if ordered and np.asarray(label.values).dtype.kind in "iufMm":
        rows = np.argsort(np.asarray(label.values), kind="stable")
    if groups and not ordered:
        rows = np.argsort(groups.codes, kind="stable")
    colours = groups.colours[rows] if groups else "0.45"
    for axis, values, own in zip(column, matrix.T, bounds):
        modes.draw_bars(
            axis, values[rows], colours, own if own is None else own[:, rows]
        )
    return rows


def _name_slices(
    column: Sequence["Axes"],
    matrix: np.ndarray,
    label: Label,
    rows: np.ndarray,
    width: float,
) -> None:
    """Write all names, or some of an ordered mode's, or else each panel's largest."""
    every = modes.names_fit(len(rows), width)
    if every or modes.has_order(label):
        modes.name_rows(column[-1], label, rows, every, int(_TICKS_PER_INCH * width))
        return
    for axis, values in zip(column, matrix.T):
        largest = np.argsort(-np.abs(np.nan_to_num(values)), kind="stable")[:_LARGEST]
        names = "; ".join(row_name(label, row) for row in largest)
        text, room = f"largest: {names}", int(_LETTERS_PER_INCH * width)
        axis.set_xticks([])
        text = text if len(text) <= room else f"{text[: room - 1]}…"
        axis.set_xlabel(text, fontsize="small", **AS_WRITTEN)
