"""The rule for missing entries, the same for every container of tensor and mask.

An entry is observed if neither the tensor nor the mask marks it as missing (as a masked
array does), and the mask's value there is positive. A held-out split is one more mask.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backend import Array, adopt, broadcast, dtype_name, native_backend
from ..._operands.blocks import Window
from ..._operands.scaling import Block
from ..containers import open_container
from ..containers.base import Container
from ..conversion import to_block
from .base import Mask


@dataclass(frozen=True)
class Observations:
    """A tensor and its masks, read together. Their weights multiply."""

    tensor: Container
    masks: tuple[Mask, ...]
    dtype: str
    #: An array on the device to which blocks go.
    like: Array = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    def read(self, window: Window, axes: tuple[int, ...] | None = None) -> Block:
        """A block in the storage order `axes`: Dense, or Masked if it needs weights."""
        values, missing = self.tensor.read(window)
        layers = [mask.read(window) for mask in self.masks]
        layers += [] if missing is None else [~missing]
        if any(map(native_backend, layers)):
            layers = [adopt(layer, self.like) for layer in layers]
        weights = functools.reduce(operator.mul, layers or [np.array(True)])
        if dtype_name(weights) == "bool" and weights.all():
            return to_block(values, None, self.dtype, axes, self.like)
        weights = broadcast(weights, tuple(values.shape))
        return to_block(values, weights, self.dtype, axes, self.like)


def not_nan(tensor: Any) -> Any:
    """The mask for scikit-learn's rule, that NaN marks a missing entry."""
    return open_container(tensor, "X").not_nan()
