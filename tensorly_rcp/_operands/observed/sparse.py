"""An incomplete tensor, stored as the list of its observed entries."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from ..._backend import Array, compiled, traceable
from ..._linalg import Factors, gram, hadamard, inner
from ..base import Blend
from ..residual import Residual
from ..sparse.indexing import Coords
from ..sparse.tensor import OneBlock, Sparse, Workspace
from .base import MaskedBlock


@traceable
@dataclass(frozen=True, eq=False)
class SparseMasked(OneBlock, MaskedBlock):
    """Values, positive weights and their products, as sparse tensors of one pattern."""

    values: Sparse
    weights: Sparse
    weighted: Sparse
    scale: float = 1.0

    @classmethod
    def of(
        cls,
        coords: Coords,
        values: np.ndarray,
        weights: np.ndarray,
        shape: tuple[int, ...],
        room: Workspace,
        like: Array = None,
    ) -> "SparseMasked":
        # Both are sorted at once, as the columns of one array.
        both = Sparse.of(coords, np.stack([values, weights], 1), shape, room, like)
        x, w = ([tl.copy(part[:, k]) for part in both.arrays] for k in (0, 1))
        products = [a * b for a, b in zip(x, w)]
        return cls(both.with_values(x), both.with_values(w), both.with_values(products))

    @property
    def stored(self) -> int:
        return self.values.stored

    @functools.cached_property
    def energy(self) -> float:
        return float(self._weighted_energy(self.values.arrays))

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        return self.weighted.mttkrps(factors, modes)

    def weights_and_weighted(self) -> tuple[Sparse, Sparse]:
        return self.weights, self.weighted

    def binarized(self) -> "SparseMasked":
        ones = self.weights.with_values([0 * part + 1 for part in self.weights.arrays])
        return SparseMasked(self.values, ones, self.values, self.scale)

    def with_values(self, arrays: Sequence[Array]) -> "SparseMasked":
        values = self.values.with_values(arrays)
        products = [x * w for x, w in zip(arrays, self.weights.arrays)]
        return replace(self, values=values, weighted=values.with_values(products))

    def slice_weights(self, mode: int) -> np.ndarray:
        coords, weights = self.weights.entries()
        return np.bincount(coords[mode], weights.real, self.shape[mode]).astype(float)

    def residual(self, factors: Factors) -> float:
        return float(self._weighted_energy(self._differences(factors)))

    def imputed(self, factors: Factors, blend: Blend | None = None) -> Residual:
        """The imputed tensor, as the implicit sum of a sparse tensor and the model."""
        model_scale, gain = blend or (1.0, 1.0)
        correction = self._correction(factors, None if blend is None else gain)
        negated = [-model_scale * factors[0], *factors[1:]]
        return Residual(
            correction, negated, float(_energy_of_difference(correction, negated))
        )

    @compiled(elementwise=True)
    def _correction(self, factors: Factors, gain: float | None) -> Sparse:
        parts = self._differences(factors)
        if gain is not None:
            parts = [gain * w * part for w, part in zip(self.weights.arrays, parts)]
        return self.values.with_values(parts)

    @compiled(elementwise=True)
    def _differences(self, factors: Factors) -> list[Array]:
        return [x - m for x, m in zip(self.values.arrays, self.values.model(factors))]

    @compiled(elementwise=True)
    def _weighted_energy(self, parts: list[Array]) -> Array:
        return sum(inner(part, w * part) for w, part in zip(self.weights.arrays, parts))


@compiled(elementwise=True)
def _energy_of_difference(tensor: Sparse, factors: Factors) -> Array:
    """The energy of `tensor` minus a model."""
    pairs = zip(tensor.arrays, tensor.model(factors))
    stored = sum(inner(x, x - 2 * m) for x, m in pairs)
    return stored + hadamard(map(gram, factors)).sum().real
