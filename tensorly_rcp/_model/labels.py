"""The names and coordinates of a model's modes."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from xarray import Dataset


class Label(NamedTuple):
    """A mode's name, its coordinate if it has one, and the coordinate's attributes."""

    name: Hashable
    #: None, a NumPy array, or a pandas Index where an array would lose something.
    values: Any
    attrs: dict[Any, Any]


Labels: TypeAlias = tuple[Label, ...]


def coordinate(index: Any) -> Any:
    """A pandas Index as an array if that loses nothing, so that it needs no pandas."""
    kind, text = str(index.dtype), index.inferred_type == "string"
    if kind in ("object", "str") and (not text or index.hasnans):
        return index
    if kind == "str":
        return np.array(index.tolist())
    return index.to_numpy() if isinstance(index.dtype, np.dtype) else index


def levels(values: Any) -> list[Hashable]:
    """The names of a MultiIndex's levels; none for any other coordinate."""
    return list(values.names) if hasattr(values, "levels") else []


def copied(labels: Iterable[Sequence[Any]] | None) -> Labels | None:
    """Labels from (name, values, attrs) triples, with copies of the caller's arrays."""
    if labels is None:
        return None
    return tuple(
        Label(name, None if values is None else values.copy(), dict(attrs or {}))
        for name, values, attrs in labels
    )


def unnamed(order: int) -> Labels:
    """What printed tables and plots call the modes of a model without labels."""
    return tuple(Label(f"mode {mode}", None, {}) for mode in range(order))


def labels_of(cp: Any) -> Labels | None:
    """The labels of any CP tensor, as far as they still fit its factors.

    A `CPTensor` is mutable: scores of new samples may have replaced a factor.
    """
    labels = getattr(cp, "_labels", None)
    if labels is None or len(labels) != len(cp.factors):
        return None
    return tuple(
        label
        if label.values is None or len(label.values) == len(factor)
        else label._replace(values=None)
        for label, factor in zip(labels, cp.factors)
    )


def without_coordinate(labels: Labels | None, mode: int, order: int) -> Labels | None:
    """The labels after a product along `mode` that leaves `order` modes."""
    if labels is None:
        return None
    kept = list(labels)
    kept[mode] = Label(kept[mode].name, None, {})
    if order < len(kept):
        del kept[mode]
    return tuple(kept)


def to_dataset(
    weights: np.ndarray,
    factors: list[np.ndarray],
    labels: Labels | None,
    observed: list[np.ndarray],
) -> "Dataset":
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: pip install xarray.") from error
    labels = labels or tuple(Label(f"mode_{m}", None, {}) for m in range(len(factors)))
    # The caller's names are reserved first, so that ours are changed in a clash.
    taken: set[Hashable] = set()
    dims = [_unused(label.name, taken) for label in labels]
    taken.update(*(levels(label.values) for label in labels))
    component = _unused("component", taken)
    variables: dict[Hashable, Any] = {}
    variables[_unused("weights", taken)] = ((component,), weights.copy())
    coordinates = xarray.Coordinates({component: np.arange(len(weights))})
    for mode, (dim, factor, label) in enumerate(zip(dims, factors, labels)):
        variables[_unused(f"factor_{mode}", taken)] = ((dim, component), factor.copy())
        if levels(label.values):
            stacked = xarray.Coordinates.from_pandas_multiindex(label.values, dim)
            coordinates.update(stacked)
            coordinates[dim].attrs.update(label.attrs)
        elif label.values is not None:
            coordinates[dim] = ((dim,), label.values.copy(), dict(label.attrs))
        if not observed[mode].all():
            coordinates[_unused(f"observed_{mode}", taken)] = ((dim,), observed[mode])
    return xarray.Dataset(variables, coordinates)


def _unused(name: Hashable, taken: set[Hashable]) -> Hashable:
    while name in taken:
        name = f"{name}_"
    taken.add(name)
    return name


def as_text(value: object) -> str:
    """A label as a reader would write it."""
    if isinstance(value, tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, np.timedelta64):
        return str(value.astype("timedelta64[us]").item())
    if isinstance(value, float | np.floating):
        return f"{value:.10g}" if isinstance(value, float) else str(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def row_name(label: Label, row: int) -> str:
    """A row's coordinate, or its index if there is none."""
    return str(row) if label.values is None else as_text(label.values[row])
