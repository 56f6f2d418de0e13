"""A tensor in memory with hidden entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._backend import Array, compiled, traceable
from .._linalg import Factors
from .blocks import Window
from .dense import Dense, InMemory


@traceable
@dataclass(frozen=True, eq=False)
class Masked(InMemory):
    """`values` is zero wherever the Boolean `observed`, stored alike, is false."""

    values: Dense
    observed: Dense

    has_gaps = True

    @property
    def axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.values.axes

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self.values.scale

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def like(self) -> Array:
        return self.values.array

    @property
    def energy(self) -> float:
        return self.values.energy

    def block(self, window: Window) -> "Masked":
        return Masked(self.values.block(window), self.observed.block(window))

    def doubled(self) -> "Masked":
        return Masked(self.values.doubled(), self.observed)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        return self.values.mttkrps(factors, modes)

    @compiled(elementwise=True)
    def filled(self, factors: Factors) -> Dense:
        entries = self.values.model(factors) * ~self.observed.array + self.values.array
        return Dense(entries, self.axes)

    @compiled(elementwise=True)
    def difference(self, factors: Factors) -> Array:
        return self.values.model(factors) * self.observed.array - self.values.array
