"""NaN as the mark of a missing entry, as scikit-learn has it."""

from typing import Any

import numpy as np

from .._operands.blocks import Window
from .containers.base import Container, DaskArray
from .containers.recognize import open_container


def not_nan(tensor: Any) -> Any:
    """A mask that hides the NaN in `tensor`; None if there is known to be none."""
    data = open_container(tensor, "X")
    if data.is_sparse:
        # Its absent entries are zeros, and a stored NaN is refused.
        return None
    if isinstance(data, DaskArray):
        return data.array == data.array
    mask = _NotNan(data)
    if not data.in_memory:
        return mask
    whole = mask[tuple(slice(0, length) for length in data.shape)]
    return None if whole.all() else whole


class _NotNan:
    """That mask for data on disk, made block by block."""

    dtype = np.dtype(bool)

    def __init__(self, data: Container) -> None:
        self.shape, self._data = data.shape, data

    def __getitem__(self, window: Window) -> Any:
        values, _ = self._data.read(window)
        return values == values
