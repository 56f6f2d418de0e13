"""Figures that grow to hold the caller's text, which is drawn as it was written."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

#: The caller's text may hold dollar signs or backslashes, which are not markup.
AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_TEXT = 80
# Inches that a panel's ticks and titles take beside it, and above and below it.
BESIDE, _AROUND = 0.65, 0.75
#: The inches across a page, upright and on its side.
PAGE, WIDE_PAGE = 8.25, 11.0


def panels(
    rows: int, columns: int, width: float = 3.6, shared: bool = True
) -> tuple["Figure", Any]:
    """A figure and its matrix of axes. Those of a column may share their scales."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    figure = pyplot.figure(figsize=(width * columns, 3.2), layout="constrained")
    share: Any = "col" if shared else False
    axes = figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False)
    for axis in axes[0]:
        axis.locator_params(axis="x", integer=True)
    return figure, axes


def shortened(text: str, longest: int = _LONGEST_TEXT) -> str:
    """Replace the middle of very long text by an ellipsis."""
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"


def palette(count: int) -> tuple[np.ndarray, list[Any]]:
    """Up to 20 colours, the ten strong ones first, and a legend's handle for each."""
    from matplotlib import colormaps, patches

    pairs = colormaps["tab20"](np.arange(20))
    colours = np.concatenate([pairs[::2], pairs[1::2]])[:count]
    return colours, [patches.Patch(color=colour) for colour in colours]


def add_legend(
    figure: "Figure", entries: Sequence[tuple[Any, str]], title: str
) -> None:
    """One legend on the right, of pairs of a handle and its text."""
    handles = [handle for handle, _ in entries]
    legend = figure.legend(handles, ["-"] * len(handles), loc="outside right upper")
    legend.set_title(title)
    # The text is set afterwards, since `legend` may drop labels that start with "_".
    for shown, (_, text) in zip(legend.get_texts(), entries):
        shown.set(text=shortened(text), **AS_WRITTEN)


def fit_to_text(
    figure: "Figure", axes: Any, widths: list[float], height: float, spare: float = 0
) -> None:
    """Size the figure so that each panel has at least these inches, and its text.

    `spare` inches are added on the right, for colour bars.
    """
    needed = [
        max(width, *(inches(t)[0] for a in column for t in _titles(a)))
        for width, column in zip(widths, axes.T)
    ]
    ticks = [inches(tick)[1] for axis in axes[-1] for tick in axis.get_xticklabels()]
    right, tall = inches(figure.legends[0]) if figure.legends else (0.0, 0.0)
    axes[0, 0].get_gridspec().set_width_ratios(needed)
    figure.set_size_inches(
        sum(needed) + BESIDE * len(needed) + right + spare,
        max(height * len(axes) + max(ticks, default=0), tall) + _AROUND,
    )


def inches(artist: "Artist") -> tuple[float, float]:
    """An artist's width and height, by Agg's measure under any backend.

    To measure text, the vector backends change the figure's dpi, and pgf runs LaTeX.
    """
    from matplotlib.backends.backend_agg import RendererAgg

    assert artist.figure
    dots = artist.figure.dpi
    box = artist.get_window_extent(RendererAgg(1, 1, dots))
    return box.width / dots, box.height / dots


def _titles(axis: Any) -> list["Artist"]:
    return [axis.title, axis.xaxis.label, *axis.texts]
