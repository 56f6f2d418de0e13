"""The one rule for hidden entries, whatever holds the tensor and the mask.

An entry is observed only if the tensor does not hide it, the mask does not hide its
own entry there, and that entry is above zero.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import to_host
from .._operands.blocks import Window
from .._operands.loading import Block, to_block, working_dtype
from .alignment import aligned
from .containers import open_container
from .containers.base import Container
from .subset import Subset


@dataclass(frozen=True)
class Mask:
    """Booleans or weights, read in windows of the tensor."""

    container: Container
    #: The tensor's mode for each axis. Along any other mode it broadcasts.
    modes: tuple[int, ...]
    #: If given, every entry outside it is hidden as well.
    subset: Subset | None = None

    def part(self, window: Window) -> "Mask":
        subset = self.subset and self.subset.part(window)
        return Mask(self.container.part(self._own(window)), self.modes, subset)

    def read(self, window: Window) -> np.ndarray:
        """The weights, in an array that broadcasts to the window."""
        values, hidden = self.container.read(self._own(window))
        weights = to_host(values)
        if hidden is not None:
            weights = np.where(hidden, np.zeros((), weights.dtype), weights)
        absent = tuple(mode for mode in range(len(window)) if mode not in self.modes)
        weights = checked_weights(weights).transpose(np.argsort(self.modes))
        weights = np.expand_dims(weights, absent)
        return weights * self.subset.read(window) if self.subset else weights

    def _own(self, window: Window) -> Window:
        pairs = zip(self.container.shape, self.modes)
        return tuple(slice(0, 1) if n == 1 else window[mode] for n, mode in pairs)


def open_mask(value: Any, tensor: Container) -> Mask:
    mask = open_container(value, "mask")
    working_dtype(mask.array, "mask")
    return Mask(*aligned(mask, tensor))


def within(mask: Mask | None, subset: Subset) -> Mask:
    """The mask that also hides everything outside `subset`."""
    mask = mask or Mask(open_container([True], "mask"), (0,))
    return replace(mask, subset=subset)


def checked_weights(weights: np.ndarray) -> np.ndarray:
    """Refuse what is no weight. Zeros and ones become Booleans, which cost less."""
    if weights.dtype == bool:
        return weights
    ones = np.asarray(weights == 1)
    if np.count_nonzero(ones) == np.count_nonzero(weights):
        return ones
    valid = np.isreal(weights) & np.isfinite(weights) & (weights.real >= 0)
    if not valid.all():
        raise ValueError(
            f"mask holds {weights[~valid][0]}; give True for an observed entry and "
            "False for a hidden one, or weights that are finite and not negative."
        )
    return weights.real


@dataclass(frozen=True)
class Observations:
    """A tensor and its mask, read together."""

    tensor: Container
    mask: Mask | None
    dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    def read(self, window: Window, axes: tuple[int, ...] | None = None) -> Block:
        """A block stored in the order `axes`: Dense, unless it has gaps or weights."""
        values, hidden = self.tensor.read(window)
        weights = None if self.mask is None else self.mask.read(window)
        if hidden is not None:
            weights = ~hidden if weights is None else weights * ~hidden
        if weights is None or (weights.dtype == bool and weights.all()):
            return to_block(values, None, self.dtype, axes)
        weights = np.broadcast_to(weights, tuple(values.shape))
        return to_block(values, weights, self.dtype, axes)


def not_nan(tensor: Any) -> Any:
    """The mask for scikit-learn's rule, that NaN marks a missing entry."""
    return open_container(tensor, "X").not_nan()
