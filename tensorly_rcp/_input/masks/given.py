"""A mask that the caller gave, in any container."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import tensorly as tl

from ..._backend import Array, cast, dtype_name, native_backend, to_host
from ..._operands.blocks import Window
from ..._operands.sparse.indexing import Coords
from ..alignment import aligned
from ..containers import open_container
from ..containers.base import Container
from ..conversion import working_dtype
from .base import Mask


@dataclass(frozen=True)
class GivenMask(Mask):
    container: Container
    #: The tensor's mode for each axis. Along any other mode it broadcasts.
    modes: tuple[int, ...]

    @classmethod
    def open(cls, value: Any, name: str, tensor: Container) -> Self:
        container = open_container(value, name)
        working_dtype(container.array, name)
        container, modes = aligned(container, tensor)
        local_sparse = tensor.is_sparse and not tensor.in_tasks
        if local_sparse and container.is_sparse and container.in_tasks:
            # Looking up a list in its blocks would mean visiting all their zeros.
            container = open_container(container.array.compute(), name)
        return cls(container, modes)

    @property
    def in_tasks(self) -> bool:  # type: ignore[override]
        return self.container.in_tasks

    @property
    def dense_size(self) -> int:  # type: ignore[override]
        return 0 if self.container.is_sparse else math.prod(self.container.shape)

    def read(self, window: Window) -> Array:
        weights = self._checked(self.container.read_filled(self._own(window)))
        transpose = tl.transpose if native_backend(weights) else np.transpose
        weights = transpose(weights, tuple(np.argsort(self.modes).tolist()))
        modes = range(len(window))
        return weights[tuple(slice(None) if m in self.modes else None for m in modes)]

    def at(self, coords: Coords) -> np.ndarray:
        pairs = zip(self.container.shape, self.modes)
        own = [coords[mode] * (length > 1) for length, mode in pairs]
        return self._checked(self.container.at(own))

    def part(self, window: Window) -> Self:
        return replace(self, container=self.container.part(self._own(window)))

    def lists(self, tensor: Container) -> bool:
        given = self.container
        spans = sorted(zip(self.modes, given.shape)) == list(enumerate(tensor.shape))
        return given.is_sparse and spans and self._fill_is_missing()

    def entries(self) -> tuple[Coords, np.ndarray]:
        coords, weights = self.container.entries
        if not self._fill_is_missing():
            name = self.container.name
            raise ValueError(f"{name}'s chunks differ in fill value from its meta.")
        return [coords[axis] for axis in np.argsort(self.modes)], self._checked(weights)

    def _fill_is_missing(self) -> bool:
        return not self._checked(np.array([self.container.fill]))[0]

    def _own(self, window: Window) -> Window:
        pairs = zip(self.container.shape, self.modes)
        return tuple(slice(0, 1) if n == 1 else window[mode] for n, mode in pairs)

    def _checked(self, weights: Array) -> Array:
        """Refuse invalid weights. Zeros and ones become Booleans, which are cheaper."""
        if dtype_name(weights) == "bool":
            return weights
        ones = weights == 1
        if (ones | (weights == 0)).all():
            return ones
        if dtype_name(weights) in ("uint16", "uint32"):
            # torch cannot compare these.
            weights = cast(weights, "int64")
        real = weights.real
        valid = (weights == real) & (real >= 0) & (real < math.inf)
        if not valid.all():
            raise ValueError(
                f"mask holds {to_host(weights[~valid])[0]}; give True for an observed "
                "entry and False for a missing one, or weights that are finite and not "
                "negative."
            )
        return real
