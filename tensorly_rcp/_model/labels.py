"""The names and coordinates of a model's modes."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from xarray import Dataset


class Label(NamedTuple):
    """One mode's name, its coordinate if it has one, and that one's attributes."""

    name: Hashable
    values: np.ndarray | None
    attrs: dict[Any, Any]


Labels: TypeAlias = tuple[Label, ...]


def copied(labels: Iterable[Sequence[Any]] | None) -> Labels | None:
    """Labels from (name, values, attrs) triples, apart from the caller's arrays."""
    if labels is None:
        return None
    return tuple(
        Label(name, None if values is None else np.array(values), dict(attrs or {}))
        for name, values, attrs in labels
    )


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
    weights: np.ndarray, factors: list[np.ndarray], labels: Labels | None
) -> "Dataset":
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: pip install xarray.") from error
    labels = labels or tuple(Label(f"mode_{m}", None, {}) for m in range(len(factors)))
    # The caller's names come first, so that ours are the ones to give way.
    taken: set[Hashable] = set()
    dims = [_unused(label.name, taken) for label in labels]
    component = _unused("component", taken)
    variables: dict[Hashable, Any] = {}
    variables[_unused("weights", taken)] = ((component,), weights.copy())
    coordinates: dict[Hashable, Any] = {component: np.arange(len(weights))}
    for mode, (dim, factor, label) in enumerate(zip(dims, factors, labels)):
        variables[_unused(f"factor_{mode}", taken)] = ((dim, component), factor.copy())
        if label.values is not None:
            coordinates[dim] = ((dim,), label.values.copy(), dict(label.attrs))
    return xarray.Dataset(variables, coordinates)


def _unused(name: Hashable, taken: set[Hashable]) -> Hashable:
    while name in taken:
        name = f"{name}_"
    taken.add(name)
    return name
