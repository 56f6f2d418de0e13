"""A dense tensor in memory with missing entries or weights."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import tensorly as tl

from ..._backend import Array, cast, compiled, dtype_name, squared_norm, traceable
from ..._linalg import Factors, single_type
from ..base import Blend
from ..blocks import Window, restrict
from ..dense.tensor import Dense, Explicit
from .base import MaskedBlock


@traceable
@dataclass(frozen=True, eq=False)
class Masked(MaskedBlock, Explicit):
    """`weights` may be Booleans. `values` is zero at missing entries."""

    values: Dense
    weights: Dense

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self.values.scale

    @functools.cached_property
    def energy(self) -> float:
        if dtype_name(self.weights.array) == "bool":
            return self.values.energy
        return squared_norm(self._times_root_weights(self.values.array))

    def _times_root_weights(self, entries: Array) -> Array:
        """Multiply entries by the square roots of their weights."""
        weights = self.weights.array
        if dtype_name(weights) == "bool":
            return entries * weights
        return entries * tl.sqrt(cast(weights, dtype_name(entries.real)))

    def block(self, window: Window) -> "Masked":
        return Masked(self.values.block(window), self.weights.block(window))

    def with_values(self, arrays: Sequence[Array]) -> "Masked":
        return Masked(self.values.with_values(arrays), self.weights)

    def slice_weights(self, mode: int) -> Array:
        others = tuple(axis for axis, own in enumerate(self.axes) if own != mode)
        return tl.sum(self.weights.array, axis=others)

    def in_double(self) -> "Masked":
        values = self.values.in_double()
        return self if values is self.values else Masked(values, self.weights)

    def weights_and_weighted(self, single: bool = False) -> tuple[Dense, Dense]:
        """With `single`, the weights are narrowed and the values keep their type."""
        values = self.values if single else self.values.in_double()
        kind = single_type(values.array) if single else dtype_name(values.array)
        if dtype_name(self.weights.array) != "bool":
            values = Dense(values.array * self.weights.array, self.axes)
        return Dense(cast(self.weights.array, kind), self.axes), values

    def binarized(self) -> "Masked":
        return Masked(self.values, Dense(self.weights.array != 0, self.weights.axes))

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        return self.values.mttkrps(factors, modes)

    def imputed(self, factors: Factors, blend: Blend | None = None) -> Dense:
        return self.values.from_blocks(
            lambda at: self.block(at).imputed_entries(restrict(factors, at), blend)
        )

    @compiled(elementwise=True)
    def imputed_entries(self, factors: Factors, blend: Blend | None) -> Array:
        model, weights = self.values.model(factors), self.weights.array
        if blend is None:
            return model * (weights == 0) + self.values.array
        entries = self.values.array - model
        entries *= weights
        entries *= blend[1]
        model *= blend[0]
        entries += model
        return entries

    @compiled(elementwise=True)
    def difference(self, factors: Factors) -> Array:
        return self._times_root_weights(self.values.model(factors) - self.values.array)
