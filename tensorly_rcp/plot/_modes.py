"""One mode along a horizontal axis: its ticks, and a column as a line or as bars."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.arguments import checks as check
from .._model.labels import Label, Labels, as_text, row_name
from ._layout import AS_WRITTEN, BESIDE, PAGE, WIDE_PAGE, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A mode this short is usually a list of categories, so its points are marked.
_MARKED_LENGTH = 15
#: Fewer names than this are all written out, with so many inches for each.
MANY_NAMES, _PER_NAME = 100, 0.125
_TEXT_TICKS, _MOST_ROWS = 20, 40
# The least and the most inches for a panel of a grid that has no names to hold.
_NARROW, _WIDE = 1.4, 4.0
# The area of all dots in a panel, in square points.
_INK = 4000


def is_ordered(values: Any) -> bool:
    """Whether a line between neighbours means anything, as it does not for names."""
    if hasattr(values, "ordered"):
        return values.ordered
    names = str | bytes | tuple | bool | np.bool_
    return values is None or not any(isinstance(value, names) for value in values)


def has_order(label: Label) -> bool:
    """Whether the mode has a coordinate, and that is ordered."""
    return label.values is not None and is_ordered(label.values)


def names_fit(count: int, width: float) -> bool:
    return count < MANY_NAMES and _PER_NAME * count <= width


def width_for(length: int, named: bool, least: float, long: float) -> float:
    """Inches for a mode's panel: room for its names, or `long` if it has many rows."""
    if length >= MANY_NAMES:
        return long
    return max(least, _PER_NAME * length * named)


def share_page(names: list[int], taken: float) -> list[float]:
    """The inches for each column of a grid, given how many `names` it has to write.

    Names may turn the page on its side. Beyond that, the longest lists are left out.
    """
    names, taken = list(names), taken + BESIDE * len(names)
    while True:
        widths = [max(_PER_NAME * count, _NARROW) for count in names]
        if taken + sum(widths) <= WIDE_PAGE or not any(names):
            break
        names[names.index(max(names))] = 0
    spare = max(PAGE - taken - sum(widths), 0) / len(widths)
    return [w + min(spare, _WIDE - _NARROW) for w in widths]


def place(axis: "Axes", label: Label, length: int) -> np.ndarray:
    """Where to draw each row. This also sets ticks that suit the coordinate."""
    from matplotlib import dates

    if label.values is None:
        return np.arange(length)
    values = np.asarray(label.values)
    kind, ordered = values.dtype.kind, is_ordered(label.values)
    if ordered and kind in "iuf" and np.isfinite(values).all():
        axis.locator_params(axis="x", integer=kind != "f", nbins=6)
        return values
    if ordered and kind == "M" and not np.isnat(values).any():
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set_major_locator(locator)
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return values
    every = not ordered and length < MANY_NAMES
    name_rows(axis, label, np.arange(length), every)
    if every:
        # These lead the eye from a point down to its name.
        axis.grid(axis="x", color="0.92")
        axis.set_xlim(-0.8, length - 0.2)
    return np.arange(length)


def name_rows(
    axis: "Axes", label: Label, rows: np.ndarray, every: bool, most: int = _TEXT_TICKS
) -> None:
    """Write the labels of `rows` at 0, 1, …, or those of a few evenly spaced ones."""
    ticks = range(0, len(rows), 1 if every else -(-len(rows) // most))
    texts = [shortened(row_name(label, rows[tick])) for tick in ticks]
    upright = max(map(len, texts)) * len(texts) <= _TEXT_TICKS
    style: dict[str, Any] = {"rotation": 0 if upright else 90, "fontsize": "small"}
    axis.set_xticks(ticks, texts, **style, **AS_WRITTEN)


def draw_line(
    axis: "Axes", positions: np.ndarray, column: np.ndarray, joined: bool, **style: Any
) -> None:
    """A line with a break at each NaN, or only its points."""
    # A coordinate may be in any order, but a line must not double back.
    order = np.argsort(positions, kind="stable")
    marks: dict[str, Any] = {"marker": "o" if len(order) <= _MARKED_LENGTH else None}
    missing = np.pad(np.isnan(column[order]), 1, constant_values=True)
    alone = missing[:-2] & ~missing[1:-1] & missing[2:]
    if not joined:
        marks = {"marker": marks["marker"] or ".", "linestyle": "none"}
    elif not marks["marker"] and alone.any():
        # A line does not show a point that has NaN on both sides.
        marks = {"marker": ".", "markevery": alone.tolist()}
    axis.plot(positions[order], column[order], **style | marks)


def draw_band(axis: "Axes", positions: np.ndarray, bounds: np.ndarray) -> None:
    """Shade between the two rows of `bounds`."""
    order = np.argsort(positions, kind="stable")
    axis.fill_between(positions[order], *bounds[:, order], color="C0", alpha=0.35, lw=0)


def draw_bars(
    axis: "Axes", column: np.ndarray, colours: Any, bounds: np.ndarray | None
) -> None:
    """Bars at 0, 1, …, or dots if they are many, with error bars between `bounds`.

    Each NaN, which would look like a zero, is a cross.
    """
    places, missing = np.arange(len(column)), np.isnan(column)
    few = len(column) < MANY_NAMES
    if few:
        axis.bar(places, column, color=colours)
    else:
        size = np.clip(_INK / len(column), 1, 9)
        axis.scatter(places, column, size, color=colours, linewidths=0, zorder=2.5)
    if bounds is not None:
        lower, upper = bounds
        axis.vlines(
            places, lower, upper, colors="0.1" if few else "0.75", linewidth=0.8
        )
    if missing.any():
        zeros = np.zeros(missing.sum())
        axis.plot(places[missing], zeros, "x", color="0.2", ms=4, clip_on=False)
    margin = max(0.8, len(column) / 100)
    axis.set_xlim(-margin, len(column) - 1 + margin)


def axis_title(label: Label) -> str:
    if label.values is None:
        return "index"
    name = as_text(label.attrs.get("long_name", label.name))
    units = as_text(label.attrs.get("units", ""))
    return shortened(f"{name} ({units})" if units else name)


def frame(column: Sequence["Axes"], label: Label, name: str) -> None:
    """Title the panels of one mode, with a row per component, and draw their zeros."""
    column[0].set_title(name, **AS_WRITTEN)
    if (below := axis_title(label)) != name and not column[-1].get_xlabel():
        column[-1].set_xlabel(below, **AS_WRITTEN)
    for axis in column:
        axis.axhline(0, color="0.4", linewidth=0.6)
        axis.spines[["top", "right"]].set_visible(False)


def checked_names(names: Sequence[str] | None, labels: Labels) -> list[str]:
    order = len(labels)
    if names is None:
        return [shortened(str(label.name)) for label in labels]
    if isinstance(names, str) or len(names) != order:
        raise ValueError(
            f"mode_names is {names!r}; give one for each of {order} modes."
        )
    return [shortened(str(name)) for name in names]


def checked_components(components: Sequence[int] | None, rank: int) -> list[int]:
    if components is None:
        return list(range(rank))
    # One item more than the rank shows that a range is too long.
    some = components[: rank + 1] if isinstance(components, range) else components
    listed = np.ravel(some).tolist()
    shown = [check.count(index, "each of components") for index in listed]
    if not shown or max(shown) >= rank:
        raise ValueError(f"components is {components!r}; choose from 0 to {rank - 1}.")
    return shown


def checked_rows(components: Sequence[int] | None, rank: int) -> list[int]:
    """The components for a figure that gives each a row."""
    shown = checked_components(components, rank)
    if len(shown) > _MOST_ROWS:
        raise ValueError(
            f"{len(shown)} components are too many to draw one by one; choose some, "
            f"such as components=range({_MOST_ROWS})."
        )
    return shown
