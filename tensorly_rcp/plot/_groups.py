"""The colours of slices, by their groups or by a continuous covariate."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input.subset import per_slice
from .._model.labels import Labels, as_text, unnamed
from .._model.modes import mode_index
from ._layout import AS_WRITTEN, palette, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 20


class Groups(NamedTuple):
    #: For each slice, the number by which it is sorted, and its colour.
    codes: np.ndarray
    colours: np.ndarray
    #: For a covariate, the map from its values to colours, and its name.
    scale: Any = None
    name: str = ""


def read_groups(
    given: Any, labels: Labels | None, lengths: Sequence[int]
) -> tuple[dict[int, Groups], list[tuple[Any, str]]]:
    """The groups by mode, and their legend. A name has one colour in every mode."""
    if given is None:
        return {}, []
    if not isinstance(given, Mapping):
        raise TypeError("groups must be a dict by mode, such as {0: ['a', 'b', 'a']}.")
    numbers: dict[str, int] = {}
    codes, groups, known = {}, {}, labels or unnamed(len(lengths))
    for name, members in given.items():
        mode = mode_index(name, "groups", labels, len(lengths))
        own = per_slice(members, f"groups[{name!r}]", known[mode], lengths[mode])
        if (values := _covariate(own)) is not None:
            groups[mode] = _shaded(values, getattr(members, "name", None))
        else:
            texts = map(as_text, own)
            codes[mode] = np.array([numbers.setdefault(t, len(numbers)) for t in texts])
    if len(numbers) > _MOST_GROUPS:
        raise ValueError(
            f"groups has {len(numbers)} different values, and only {_MOST_GROUPS} "
            "colours can be told apart; merge the rare ones."
        )
    colours, handles = palette(len(numbers))
    groups |= {mode: Groups(own, colours[own]) for mode, own in codes.items()}
    return groups, list(zip(handles, numbers))


def _covariate(items: list[Any]) -> np.ndarray | None:
    """The items, if they are numbers: too many for groups, or mostly unique floats."""
    if not all(isinstance(item, int | float | np.number) for item in items):
        return None
    values = np.array(items)
    count = len(np.unique(values[np.isfinite(values)]))
    measured = values.dtype.kind == "f" and count > len(values) / 2
    return values.real.astype(float) if measured or count > _MOST_GROUPS else None


def _shaded(values: np.ndarray, name: object) -> Groups:
    from matplotlib import cm, colormaps

    scale = cm.ScalarMappable(cmap=colormaps["viridis"].with_extremes(bad="0.75"))
    colours = scale.to_rgba(np.ma.masked_invalid(values))
    return Groups(
        values, np.asarray(colours), scale, "" if name is None else as_text(name)
    )


def add_colour_bar(beside: "Axes", groups: Groups) -> None:
    assert beside.figure
    bar = beside.figure.colorbar(groups.scale, ax=beside, aspect=10)
    bar.set_label(shortened(groups.name), **AS_WRITTEN)
