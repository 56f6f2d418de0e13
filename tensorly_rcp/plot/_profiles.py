"""The profiles of a PARAFAC2 model, which has one per slice and component."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import use
from .._input.arguments import checks as check
from .._model.labels import Label
from .._parafac2.output import labels_with_rows
from . import _modes as modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More lines than this only hide each other.
_MOST_SLICES = 100

#: By the index of a slice, its profiles times its scores. NaN marks a missing row.
Profiles = dict[int, np.ndarray]


def split_profiles(model: Any) -> tuple[Any, Profiles]:
    """A CP model with the scores and loadings of a PARAFAC2 one, and its profiles.

    Any other model is returned as it is, with none.
    """
    if not isinstance(model, Parafac2Tensor):
        return model, {}
    weights, (a, h, c), projections = check.parafac2_model(model, "cp")
    longest = max(map(len, projections))
    profiles = {}
    for index in np.linspace(0, len(a) - 1, min(len(a), _MOST_SLICES)).round():
        own = projections[k := int(index)]
        values = np.where(own.any(axis=1, keepdims=True), own @ h * a[k], np.nan)
        padding = (0, longest - len(own)), (0, 0)
        profiles[k] = np.pad(values, padding, constant_values=np.nan)
    with use("numpy"):
        cp = CPTensor((weights, [a, np.zeros((longest, len(weights))), c]))
    cp._labels = labels_with_rows(model)
    return cp, profiles


def draw_profiles(
    column: Sequence["Axes"],
    profiles: Profiles,
    shown: list[int],
    label: Label,
    groups: dict[int, Any],
    barred: Sequence[int],
) -> None:
    """Overlay the slices, in the colours of their groups or else in their order."""
    from matplotlib import colormaps

    if 1 in (*groups, *barred):
        raise ValueError(
            "Mode 1 of a PARAFAC2 model has a line per slice; remove it from groups "
            "and bars."
        )
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(profiles)))
    colours = groups[0].colours[list(profiles)] if 0 in groups else colours
    style = {"lw": 0.7, "ms": 2, "alpha": max(0.97 ** len(profiles), 0.5)}
    joined = modes.is_ordered(label.values)
    for axis, component in zip(column, shown):
        positions = modes.place(axis, label, len(profiles[0]))
        for own, colour in zip(profiles.values(), colours):
            values = own[:, component]
            modes.draw_line(axis, positions, values, joined, color=colour, **style)
