"""Each component over two modes, as an image."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.arguments import checks as check
from .._linalg import TINY
from .._model.components import unit_columns, vanished
from .._model.labels import Label, labels_of, row_name, unnamed
from .._model.modes import mode_index
from ..result import observed_rows
from ._layout import AS_WRITTEN, PAGE, panels, shortened
from ._modes import axis_title, checked_names, checked_rows, has_order

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# A map has square cells, as long as its height over its width stays within these.
_FLATTEST, _TALLEST = 0.25, 1.25
# The most inches across a map, and those that text and the colour bar take.
_WIDEST, _MARGIN, _TITLE = 3.0, 1.5, 0.35
# Maps that reach no lower than this fraction of their peak count as non-negative.
_NEGATIVE = -0.1
_MOST_COLUMNS, _MOST_NAMES = 5, 12


def maps(
    cp: Any,
    modes: Sequence[int | str],
    *,
    mode_names: Sequence[str] | None = None,
    components: Sequence[int] | None = None,
) -> "Figure":
    """Draw each component over two modes, as the outer product of its two vectors.

    That is a fluorophore's excitation-emission landscape, or a flow's spatial mode.
    Each map is divided by its largest magnitude, so that one colour bar serves all.
    Slices with no observed entry and vanished components are left grey.

    Parameters
    ----------
    cp : CPTensor
        The model. Complex factors show the real part of their product.
    modes : pair of int or str
        The vertical mode and the horizontal one. Numeric coordinates rise upwards.
        Without them, the first row is at the top, as in an image.
    mode_names : list of str, optional
        A title for each mode of the tensor, as in `components`.
    components : list of int, optional
        The components to draw, up to 40; all by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from tensorly_rcp import datasets, plot
    >>> _, cp = datasets.low_rank((30, 20, 10), 2, random_state=0)
    >>> plot.maps(cp, (0, 1)).axes[1].get_title()
    'component 1'
    """
    _, matrices = check.model(cp, "cp")
    pair = _checked_pair(modes, cp, len(matrices))
    labels = labels_of(cp) or unnamed(len(matrices))
    names = checked_names(mode_names, labels)
    shown, gone = checked_rows(components, matrices[0].shape[1]), vanished(cp)
    vectors = [_peaking_at_one(matrices[m], observed_rows(cp)[m]) for m in pair]
    (ys, rows), (xs, columns) = (_cells(labels[m], len(matrices[m])) for m in pair)
    images = [np.outer(vectors[0][rows, r], vectors[1][columns, r]).real for r in shown]
    images = [image * (np.nan if gone[r] else 1) for image, r in zip(images, shown)]
    style: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": 1}
    if any((image < _NEGATIVE).any() for image in images):
        style |= {"cmap": "RdBu_r", "vmin": -1}
    figure, axes = _grid(len(shown), len(ys) / len(xs))
    for axis, image, component in zip(axes, images, shown):
        mesh = axis.pcolormesh(xs, ys, image, rasterized=True, **style)
        note = " (vanished)" if gone[component] else ""
        axis.set_title(f"component {component}{note}", fontsize="medium")
        _set_ticks(axis.yaxis, labels[pair[0]])
        _set_ticks(axis.xaxis, labels[pair[1]])
        axis.yaxis.set_inverted(not _is_numeric(labels[pair[0]]))
    for mode, write in zip(pair, (figure.supylabel, figure.supxlabel)):
        titled = mode_names is None and labels[mode].values is not None
        text = axis_title(labels[mode]) if titled else names[mode]
        write(text, fontsize="medium", **AS_WRITTEN)
    shrink = min(_WIDEST / figure.get_figheight(), 1)
    figure.colorbar(mesh, ax=axes, label="relative to the peak", shrink=shrink)
    return figure


def _checked_pair(modes: Any, cp: Any, order: int) -> list[int]:
    given = list(modes) if isinstance(modes, list | tuple | range | np.ndarray) else []
    pair = [mode_index(mode, "modes", labels_of(cp), order) for mode in given]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"modes is {modes!r}; give two different ones, as in (0, 1).")
    return pair


def _peaking_at_one(factor: np.ndarray, observed: np.ndarray) -> np.ndarray:
    units = unit_columns(factor, observed)
    return np.where(observed[:, None], units / (abs(units).max(axis=0) + TINY), np.nan)


def _grid(count: int, aspect: float) -> tuple["Figure", list[Any]]:
    """A page-wide figure with `count` panels of about this height over width."""
    aspect = float(np.clip(aspect, _FLATTEST, _TALLEST))
    most = min(math.ceil(math.sqrt(3 * count * aspect)), _MOST_COLUMNS)
    rows = math.ceil(count / most)
    columns = math.ceil(count / rows)
    width = min((PAGE - _MARGIN) / columns, _WIDEST)
    figure, axes = panels(rows, columns, shared=False)
    figure.set_size_inches(
        width * columns + _MARGIN, (width * aspect + _TITLE) * rows + 2 * _TITLE
    )
    for place, axis in enumerate(axes.flat):
        axis.set_facecolor("0.85")
        axis.tick_params(labelleft=not place % columns, labelsize="small")
        axis.tick_params(labelbottom=place + columns >= count)
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, list(axes.flat[:count])


def _is_numeric(label: Label) -> bool:
    if not has_order(label):
        return False
    values = np.asarray(label.values)
    return values.dtype.kind in "iuf" and bool(np.isfinite(values).all())


def _cells(label: Label, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The rising positions of a mode's cells, and the row in each."""
    values = np.asarray(label.values) if _is_numeric(label) else np.arange(length)
    rows = np.argsort(values, kind="stable")
    return values[rows].astype(float), rows


def _set_ticks(axis: "Axis", label: Label) -> None:
    from matplotlib.ticker import MaxNLocator

    if label.values is None or _is_numeric(label):
        whole = label.values is None
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5], integer=whole))
        return
    ticks = range(0, len(label.values), math.ceil(len(label.values) / _MOST_NAMES))
    texts = [shortened(row_name(label, tick), 24) for tick in ticks]
    axis.set_ticks(ticks, texts, rotation=90 * (axis is axis.axes.xaxis), **AS_WRITTEN)
