"""Plots by which to judge a fit, a rank and the samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.arguments import checks as check
from .._model.components import unit_columns, vanished
from .._model.labels import labels_of, row_name, unnamed
from .._model.summary import outlying
from ..result import (
    RandomizedCPTensor,
    RandomizedParafac2Tensor,
    SliceDiagnostics,
    SplitHalf,
    observed_rows,
)
from ..selection import RankSweep
from . import _modes as modes
from ._layout import AS_WRITTEN, add_legend, fit_to_text, inches, panels, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The height of a line of text, as a fraction of the panel of outliers.
_LINE = 0.05


def convergence(cp: RandomizedCPTensor) -> "Figure":
    """Draw the relative error against the iteration.

    Parameters
    ----------
    cp : RandomizedCPTensor or RandomizedParafac2Tensor
        A model with a report.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from tensorly_rcp import datasets, plot, randomized_parafac
    >>> tensor, _ = datasets.low_rank((30, 20, 10), 2, noise=0.1, random_state=0)
    >>> plot.convergence(randomized_parafac(tensor, 2)).axes[0].get_xlabel()
    'iteration'
    """
    if not isinstance(cp, RandomizedCPTensor | RandomizedParafac2Tensor):
        raise TypeError("cp has no report; give a result of randomized_parafac.")
    errors = cp.report.errors
    figure, ((axis,),) = panels(1, 1, width=5.5)
    axis.plot(range(1, len(errors) + 1), errors, marker=".")
    axis.set(xlabel="iteration", ylabel="relative error", yscale=_scale_for(errors))
    axis.set_title("converged" if cp.report.converged else "not converged")
    return figure


def rank_sweep(sweep: RankSweep) -> "Figure":
    """Draw error, core consistency and similarity against the rank.

    Parameters
    ----------
    sweep : RankSweep
        A result of `tensorly_rcp.rank_sweep`. A consistency below 0 is drawn at 0.
        Any held-out errors are drawn beside the errors.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tensorly_rcp as rcp
    >>> tensor, _ = rcp.datasets.low_rank((30, 20, 10), 2, noise=0.1, random_state=0)
    >>> len(rcp.plot.rank_sweep(rcp.rank_sweep(tensor, [1, 2, 3])).axes)
    3
    """
    if not isinstance(sweep, RankSweep):
        raise TypeError("sweep must be a result of tensorly_rcp.rank_sweep.")
    errors = list(sweep.errors.values())
    curves = {
        "relative error": errors,
        "core consistency (%)": [max(c, 0) for c in sweep.core_consistency.values()],
        "similarity of starts": list(sweep.similarity.values()),
    }
    figure, (axes,) = panels(1, 3)
    for axis, (label, values) in zip(axes, curves.items()):
        axis.plot(list(sweep.errors), values, marker="o")
        axis.axvline(sweep.suggested_rank, color="0.5", ls="--", label="suggested")
        axis.set(xlabel="rank", ylabel=label)
    if sweep.held_out_errors is not None:
        held_out = list(sweep.held_out_errors.values())
        axes[0].lines[0].set_label("fitted entries")
        # Hollow and dotted, since the two curves often coincide.
        style: dict[str, Any] = {"marker": "s", "ms": 9, "mfc": "none", "ls": ":"}
        axes[0].plot(list(sweep.errors), held_out, label="held-out entries", **style)
        errors = errors + held_out
    axes[0].set_yscale(_scale_for(errors))
    axes[0].legend()
    axes[1].set_ylim(-5, 105)
    axes[2].set_ylim(-0.05, 1.05)
    return figure


def outliers(diagnostics: SliceDiagnostics, *, n_labels: int = 3) -> "Figure":
    """Draw each slice's residual against its leverage, and name the outliers.

    Parameters
    ----------
    diagnostics : SliceDiagnostics
        A result of `tensorly_rcp.slice_diagnostics`. Dashed lines mark its limits, and
        the slices beyond them are red. Those with nothing observed are left out.
    n_labels : int, default 3
        The most slices to name beyond each limit, the highest first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tensorly_rcp as rcp
    >>> tensor, cp = rcp.datasets.low_rank((30, 20, 10), 2, noise=0.1, random_state=0)
    >>> rcp.plot.outliers(rcp.slice_diagnostics(cp, tensor, 0)).axes[0].get_xlabel()
    'leverage'
    """
    if not isinstance(diagnostics, SliceDiagnostics):
        raise TypeError("diagnostics must be a result of slice_diagnostics.")
    x, y, label = diagnostics.leverage, diagnostics.residual, diagnostics._label
    rows, observed = (
        outlying(diagnostics, check.count(n_labels, "n_labels")),
        ~np.isnan(y),
    )
    figure, axes = panels(1, 1)
    axis = axes[0, 0]
    axis.locator_params(axis="x", integer=False)
    colours = np.where(np.isin(np.arange(len(x)), outlying(diagnostics)), "C3", "C0")
    axis.scatter(x[observed], y[observed], 18, colours[observed], clip_on=False)
    for values, limit, draw, set_limits in (
        (x, diagnostics.leverage_limit, axis.axvline, axis.set_xlim),
        (y, diagnostics.residual_limit, axis.axhline, axis.set_ylim),
    ):
        if finite := [limit] * bool(np.isfinite(limit)):
            draw(limit, color="0.5", ls="--", lw=1)
        set_limits(0, 1.08 * max([values[observed].max(), *finite]) or 1)
    axis.set(xlabel="leverage", ylabel="residual (root mean square)")
    axis.set_title(shortened(str(label.name)), **AS_WRITTEN)
    _annotate(axis, [(y[row], x[row], row_name(label, row)) for row in rows])
    # Names extend towards the middle, so each has half of the panel's width.
    width = max([4.6, *(2 * inches(text)[0] for text in axis.texts)])
    fit_to_text(figure, axes, [width], max(3.2, 3.2 * _LINE * (len(rows) + 1)))
    return figure


def _annotate(axis: "Axes", points: list[tuple[float, float, str]]) -> None:
    """Write each name beside its point, or lower down if another is in the way."""
    right, top = axis.get_xlim()[1], axis.get_ylim()[1]
    line, level = min(_LINE, 1 / (len(points) + 1)), 1.0
    for left, (y, x, name) in zip(range(len(points), 0, -1), sorted(points)[::-1]):
        level = max(min(y / top, level - line), left * line)
        side = 1 if x < right / 2 else -1
        axis.annotate(
            shortened(name),
            (x, y),
            (x / right + 0.04 * side, level),
            textcoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": "0.6", "relpos": (side < 0, 0.5)},
            **AS_WRITTEN,
        )


def split_half(
    halves: SplitHalf,
    *,
    mode_names: Sequence[str] | None = None,
    components: Sequence[int] | None = None,
) -> "Figure":
    """Overlay the loadings of all halves, with a row per component.

    Each split has a colour, and its second half is dashed or hollow. Loadings have unit
    length and the signs of the model of all samples. The mode that was split has no
    panel, and each row gives its lowest congruence.

    Parameters
    ----------
    halves : SplitHalf
        A result of `tensorly_rcp.split_half`.
    mode_names : list of str, optional
        A title for each mode of the tensor, as in `components`.
    components : list of int, optional
        The components to draw, up to 40; all by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tensorly_rcp as rcp
    >>> tensor, _ = rcp.datasets.low_rank((30, 20, 10), 2, noise=0.1, random_state=0)
    >>> len(rcp.plot.split_half(rcp.split_half(tensor, 2)).axes)
    4
    """
    if not isinstance(halves, SplitHalf):
        raise TypeError("halves must be a result of tensorly_rcp.split_half.")
    model = halves.model
    labels = labels_of(model) or unnamed(len(model.factors))
    names = modes.checked_names(mode_names, labels)
    shown = modes.checked_rows(components, model.rank)
    others = [mode for mode in range(len(labels)) if mode != halves.mode]
    figure, axes = panels(len(shown), len(others))
    widths = []
    for column, mode in zip(axes.T, others):
        label, length = labels[mode], model.shape[mode]
        joined = modes.is_ordered(label.values)
        loadings = [
            _aligned_loadings(model, cp, mode) for pair in halves.models for cp in pair
        ]
        for axis, component in zip(column, shown):
            positions = modes.place(axis, label, length)
            for count, matrix in enumerate(loadings):
                style: dict[str, Any] = {"color": f"C{count // 2}", "lw": 0.8, "ms": 6}
                style |= {"linestyle": "--", "mfc": "none"} if count % 2 else {}
                modes.draw_line(axis, positions, matrix[:, component], joined, **style)
        modes.frame(column, label, names[mode])
        widths.append(modes.width_for(length, not joined, 2.9, long=4.0))
    for axis, component in zip(axes[:, 0], shown):
        lowest = halves.congruence[:, component].min()
        axis.set_ylabel(f"component {component}\ncongruence {lowest:.2f}")
    splits = map(str, range(len(halves.models)))
    add_legend(figure, list(zip(axes[0, 0].lines[::2], splits)), "split")
    fit_to_text(figure, axes, widths, 1.35)
    return figure


def _aligned_loadings(
    model: RandomizedCPTensor, half: RandomizedCPTensor, mode: int
) -> np.ndarray:
    """A half's unit loadings with the signs of `model`, or NaN if there are none."""
    observed = observed_rows(half)[mode]
    own, whole = (unit_columns(cp.factors[mode], observed) for cp in (half, model))
    cosines = np.sum(own.conj() * whole, axis=0)
    signs = np.where(cosines == 0, 1, np.sign(cosines))
    return np.where(np.outer(observed, ~vanished(half)), (own * signs).real, np.nan)


def _scale_for(errors: Sequence[float]) -> str:
    return "log" if errors and max(errors) > 10 * min(errors) > 0 else "linear"
