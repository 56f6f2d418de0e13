"""Plots of models and rank sweeps. They need matplotlib, and return the figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._input.arguments import checks as check
from ._model.labels import Label, labels_of
from .result import RandomizedCPTensor
from .selection import RankSweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "factors", "rank_sweep"]

# A mode this short is usually a list of categories, so its points are marked.
_MARKED_LENGTH = 15
_LEGEND_ENTRIES = 10
_TEXT_TICKS = 20
# The caller's text may hold dollar signs or backslashes, which are not markup.
_AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}


def factors(
    cp: Any,
    *,
    mode_names: Sequence[str] | None = None,
    components: Sequence[int] | None = None,
) -> "Figure":
    """Draw each mode's factor in its own panel, with one line per component.

    A model of an xarray tensor is drawn against that tensor's coordinates, with their
    ``long_name`` and ``units``. Labels with no order, such as names, get points only.

    Parameters
    ----------
    cp : CPTensor
        The model. The weights are not drawn, and complex factors show their real part.
    mode_names : list of str, optional
        A title per mode, shown exactly as written; by default the dimensions' names.
    components : list of int, optional
        The components to draw; all by default.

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
    weights, matrices = check.model(cp, "cp")
    labels = labels_of(cp) or [
        Label(f"mode {mode}", None, {}) for mode in range(len(matrices))
    ]
    names = _mode_names(mode_names, labels)
    shown = _components(components, len(weights))
    figure, axes = _panels(len(matrices))
    for axis, matrix, label, name in zip(axes, matrices, labels, names):
        _draw_factor(axis, {c: matrix[:, c].real for c in shown}, label)
        axis.set_title(name, **_AS_WRITTEN)
    axes[0].set_ylabel(
        "loading (real part)" if np.iscomplexobj(matrices[0]) else "loading"
    )
    if len(shown) <= _LEGEND_ENTRIES:
        figure.legend(
            handles=axes[0].lines[:], title="component", loc="outside right upper"
        )
    return figure


def convergence(cp: RandomizedCPTensor) -> "Figure":
    """Draw the relative error against the iteration.

    Parameters
    ----------
    cp : RandomizedCPTensor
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
    if not isinstance(cp, RandomizedCPTensor):
        raise TypeError("cp has no report; give a result of randomized_parafac.")
    errors = cp.report.errors
    figure, (axis,) = _panels(1, width=5.5)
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
    figure, axes = _panels(3)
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


def _draw_factor(axis: "Axes", columns: dict[int, np.ndarray], label: Label) -> None:
    length = len(next(iter(columns.values())))
    positions = _positions(axis, label.values, length)
    # A coordinate may be in any order, but a line must not double back.
    order = np.argsort(positions, kind="stable")
    style: dict[str, Any] = {"marker": "o" if length <= _MARKED_LENGTH else None}
    if not _is_ordered(label.values):
        style = {"marker": style["marker"] or ".", "linestyle": "none"}
    for component, column in columns.items():
        axis.plot(positions[order], column[order], label=str(component), **style)
    axis.set_xlabel(_axis_title(label), **_AS_WRITTEN)


def _is_ordered(values: Any) -> bool:
    """Whether a line between neighbours means anything, as it does not for names."""
    if hasattr(values, "ordered"):
        return values.ordered
    names = str | bytes | tuple | bool | np.bool_
    return values is None or not any(isinstance(value, names) for value in values)


def _positions(axis: "Axes", values: Any, length: int) -> np.ndarray:
    """Where to draw each row. This also sets ticks that suit the coordinate."""
    from matplotlib import dates

    if values is None:
        return np.arange(length)
    values = np.asarray(values)
    kind = values.dtype.kind
    if kind in "iuf" and np.isfinite(values).all():
        axis.locator_params(axis="x", integer=kind != "f", nbins=6)
        return values
    if kind == "M" and not np.isnat(values).any():
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set_major_locator(locator)
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return values
    if kind == "m":
        values = values.astype("timedelta64[us]").astype(object)
    ticks = range(0, length, -(-length // _TEXT_TICKS))
    texts = [_text(values[tick]) for tick in ticks]
    axis.set_xticks(ticks, texts, rotation=90, **_AS_WRITTEN)
    return np.arange(length)


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _axis_title(label: Label) -> str:
    if label.values is None:
        return "index"
    name = _text(label.attrs.get("long_name", label.name))
    units = _text(label.attrs.get("units", ""))
    return f"{name} ({units})" if units else name


def _panels(count: int, width: float = 3.6) -> tuple["Figure", Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    figure, axes = pyplot.subplots(
        1, count, figsize=(width * count, 3.2), layout="constrained", squeeze=False
    )
    for axis in axes[0]:
        axis.locator_params(axis="x", integer=True)
    return figure, axes[0]


def _scale_for(errors: Sequence[float]) -> str:
    return "log" if errors and max(errors) > 10 * min(errors) > 0 else "linear"


def _mode_names(names: Sequence[str] | None, labels: Sequence[Label]) -> list[str]:
    order = len(labels)
    if names is None:
        return [str(label.name) for label in labels]
    if isinstance(names, str) or len(names) != order:
        raise ValueError(
            f"mode_names is {names!r}; give one for each of {order} modes."
        )
    return [str(name) for name in names]


def _components(components: Sequence[int] | None, rank: int) -> list[int]:
    if components is None:
        return list(range(rank))
    listed = np.ravel(components).tolist()
    shown = [check.count(index, "each of components") for index in listed]
    if not shown or max(shown) >= rank:
        raise ValueError(f"components is {components!r}; choose from 0 to {rank - 1}.")
    return shown
