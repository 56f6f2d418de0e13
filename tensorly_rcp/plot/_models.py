"""Plots of a model's factors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.arguments import checks as check
from .._input.subset import per_slice
from .._model.labels import Label, Labels, as_text, labels_of, row_name, unnamed
from .._model.modes import mode_index, without_names
from ..result import observed_rows
from . import _modes as modes
from ._layout import AS_WRITTEN, add_legend, fit_to_text, palette, panels, shortened
from ._profiles import draw_profiles, split_profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND_ENTRIES = 10
# Inches for each of many stacked lines.
_PER_LINE = 0.2
_MOST_GROUPS, _LARGEST = 20, 3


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

    Ordered modes are lines, and names are bars about a zero line. From 100 names on,
    each panel names only its three largest loadings. A slice with no observed entry is
    a break in a line, or a cross in place of a bar.

    Parameters
    ----------
    cp : CPTensor or Parafac2Tensor
        The model. The weights are not drawn, and complex factors show their real part.
        For PARAFAC2, mode 1 overlays the profiles of up to 100 evenly spaced slices,
        each times its score, in the colours of the slices' groups.
    groups : dict, optional
        By mode, the group of each slice, such as ``{"sample": diet}``. A Series or a
        DataArray that has the mode's labels is matched by them, and anything else by
        position. The mode is drawn as bars with a colour per group, sorted by group
        unless its coordinate is ordered.
    bars : list of int or str, optional
        Further modes to draw as bars, such as samples that have only numbers.
    mode_names : list of str, optional
        A title per mode, shown exactly as written; by default the dimensions' names.
    components : list of int, optional
        The components to draw, up to 20; all by default.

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
    cp, profiles = split_profiles(cp)
    loadings, labels, quantity = _loadings(cp)
    names = modes.checked_names(mode_names, labels)
    shown = modes.checked_rows(components, loadings[0].shape[1])
    grouped, key = _groups(groups, labels_of(cp), loadings)
    barred = check.modes(without_names(bars, "bars", labels_of(cp)), "bars", len(names))
    figure, axes = panels(len(shown), len(loadings))
    widths = []
    for mode, (column, label) in enumerate(zip(axes.T, labels)):
        matrix = loadings[mode][:, shown]
        named = mode in (*barred, *grouped) or not modes.is_ordered(label.values)
        if profiles and mode == 1:
            draw_profiles(column, profiles, shown, label, grouped, barred)
        elif named:
            _draw_named(column, matrix, label, grouped.get(mode))
        else:
            for axis, values in zip(column, matrix.T):
                positions = modes.place(axis, label, len(values))
                modes.draw_line(
                    axis, positions, values, True, color="0.2", lw=0.8, ms=3
                )
        modes.frame(column, label, names[mode])
        widths.append(modes.width_for(len(matrix), named, 2.2, long=4.0))
    for axis, component in zip(axes[:, 0], shown):
        axis.set_ylabel(f"component {component}")
    if quantity != "loading":
        figure.supylabel(quantity, fontsize="medium")
    if key:
        add_legend(figure, key, "")
    fit_to_text(figure, axes, widths, 1.35)
    return figure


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


class _Groups(NamedTuple):
    #: For each slice, the number of its group and that group's colour.
    codes: np.ndarray
    colours: np.ndarray


def _groups(
    given: Any, labels: Labels | None, loadings: list[np.ndarray]
) -> tuple[dict[int, _Groups], list[tuple[Any, str]]]:
    """The groups by mode, and their legend. A name has one colour in every mode."""
    if given is None:
        return {}, []
    if not isinstance(given, Mapping):
        raise TypeError("groups must be a dict by mode, such as {0: ['a', 'b', 'a']}.")
    numbers: dict[str, int] = {}
    codes, known = {}, labels or unnamed(len(loadings))
    for name, members in given.items():
        mode = mode_index(name, "groups", labels, len(loadings))
        own = per_slice(members, f"groups[{name!r}]", known[mode], len(loadings[mode]))
        texts = map(as_text, own)
        codes[mode] = np.array([numbers.setdefault(t, len(numbers)) for t in texts])
    if len(numbers) > _MOST_GROUPS:
        raise ValueError(
            f"groups has {len(numbers)} different values, and only {_MOST_GROUPS} "
            "colours can be told apart; merge the rare ones."
        )
    colours, handles = palette(len(numbers))
    groups = {mode: _Groups(own, colours[own]) for mode, own in codes.items()}
    return groups, list(zip(handles, numbers))


def _draw_named(
    column: Sequence["Axes"], matrix: np.ndarray, label: Label, groups: _Groups | None
) -> None:
    rows = np.arange(len(matrix))
    ordered = label.values is not None and modes.is_ordered(label.values)
    if ordered and np.asarray(label.values).dtype.kind in "iufMm":
        rows = np.argsort(np.asarray(label.values), kind="stable")
    if groups and not ordered:
        rows = np.argsort(groups.codes, kind="stable")
    few = len(rows) < modes.MANY_NAMES
    for axis, values in zip(column, matrix.T):
        modes.draw_bars(axis, values[rows], groups.colours[rows] if groups else "0.45")
        if few or ordered:
            modes.name_rows(axis, label, rows, every=few)
        else:
            axis.set_xticks([])
            _name_largest(axis, values, label)


def _name_largest(axis: "Axes", values: np.ndarray, label: Label) -> None:
    rows = np.argsort(-np.abs(np.nan_to_num(values)), kind="stable")[:_LARGEST]
    names = "; ".join(shortened(row_name(label, row)) for row in rows)
    axis.set_xlabel(f"largest: {names}", fontsize="small", **AS_WRITTEN)
