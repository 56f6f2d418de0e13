"""Some of the slices of a tensor and of its mask, and values that go with them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._backend import native_backend, to_host
from .._model.labels import Label, row_name
from .._operands.blocks import Window
from .containers import open_container
from .containers.base import Container
from .containers.sparse import SparseArray
from .containers.strided import Strided
from .source import Source


def subset(source: Source, mode: int, rows: np.ndarray, copy: bool) -> Source:
    """The slices `rows` of `mode`, which are sorted and may repeat.

    Dense data is copied only if `copy`.
    """
    tensor, mask, labels = _taken(source.tensor, mode, rows, copy), source.mask, None
    if mask and (mode, source.shape[mode]) in zip(mask.modes, mask.container.shape):
        own = _taken(mask.container, mask.modes.index(mode), rows, copy)
        mask = replace(mask, container=own)
    if source.labels:
        labels = tuple(
            label._replace(values=label.values[rows])
            if other == mode and label.values is not None
            else label
            for other, label in enumerate(source.labels)
        )
    return replace(source, tensor=tensor, mask=mask, shape=tensor.shape, labels=labels)


def per_slice(values: Any, name: str, label: Label, length: int) -> list[Any]:
    """A value for each slice: by label if `values` has the mode's, else by position."""
    if isinstance(values, str) or np.shape(values)[:1] != (length,):
        raise ValueError(f"{name} must list a value for each of the {length} slices.")
    values = values.to_series() if hasattr(values, "dims") else values
    items = list(to_host(values) if native_backend(values) else values)
    if not hasattr(values, "iloc") or label.values is None:
        return items
    index = values.index
    places = index.unique().get_indexer(label.values)
    if index.is_unique and (places >= 0).all():
        return [items[place] for place in places]
    # An index that only counts, or that shares nothing with the mode, gives positions.
    counts = list(index) == list(range(length))
    if counts or (places < 0).all() or list(index) == list(label.values):
        return items
    absent = np.flatnonzero(places < 0)
    fault = f"lacks {row_name(label, absent[0])!r}" if len(absent) else "has repeats"
    raise ValueError(
        f"The index of {name} {fault}; give it each label of {label.name!r} once, or "
        "pass a list in the tensor's order."
    )


def _taken(container: Container, axis: int, rows: np.ndarray, copy: bool) -> Container:
    if isinstance(container, SparseArray):
        return _entries_in(container, axis, rows)
    if container.in_tasks or (container.in_memory and copy):
        array = container.array[(*[slice(None)] * axis, rows)]
        return open_container(array, container.name)
    return _Slices(container.array, container.name, of=container, axis=axis, rows=rows)


def _entries_in(array: SparseArray, axis: int, rows: np.ndarray) -> SparseArray:
    # An entry is copied once for each time that its slice is in `rows`.
    first, end = (
        np.searchsorted(rows, array.coords[axis], s) for s in ("left", "right")
    )
    kept = np.repeat(np.arange(len(first)), end - first)
    coords, lengths = [index[kept] for index in array.coords], list(array.shape)
    copies = np.arange(len(kept)) - np.searchsorted(kept, kept)
    coords[axis] = (first[kept] + copies).astype(coords[axis].dtype)
    lengths[axis] = len(rows)
    return replace(array, array=array.array[kept], coords=coords, lengths=(*lengths,))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Slices(Container):
    """A lazy selection of slices, which is read one window at a time."""

    of: Container
    axis: int
    rows: np.ndarray = field(repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._with(self.of.shape, len(self.rows))

    @property
    def order(self) -> tuple[int, ...]:
        return self.of.order

    @property
    def may_mark_missing(self) -> bool:
        return self.of.may_mark_missing

    def part(self, window: Window) -> Container:
        span, rows = self._span(window)
        inner = self.of.part(span)
        return replace(self, array=inner.array, of=inner, rows=rows)

    def _chunks(self) -> object:
        return self.of.chunks

    def _fetch(self, window: Window) -> Any:
        if isinstance(self.of, Strided):
            return self.array[self._with(window, self.rows[window[self.axis]])]
        # Other containers need not support indexing with an array.
        span, rows = self._span(window)
        return self.of._fetch(span)[(*[slice(None)] * self.axis, rows)]

    def _span(self, window: Window) -> tuple[Window, np.ndarray]:
        """The window of the full array that covers this one, and the rows within it."""
        rows = self.rows[window[self.axis]]
        start, stop = int(rows[0]), int(rows[-1]) + 1
        return self._with(window, slice(start, stop)), rows - start

    def _with(self, items: tuple[Any, ...], item: Any) -> tuple[Any, ...]:
        return (*items[: self.axis], item, *items[self.axis + 1 :])
