"""The interface of an incomplete tensor in memory, whether dense or sparse."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

from ..._backend import Array
from ..base import Operand
from ..blocks import Blocked
from ..dense.tensor import Dense
from ..sparse.tensor import Sparse


class MaskedBlock(Blocked):
    """Values and their weights, as two tensors that store the same positions."""

    values: Dense | Sparse
    weights: Dense | Sparse

    has_missing = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.values.axes

    @property
    def like(self) -> Array:
        return self.values.like

    @abstractmethod
    def with_values(self, arrays: Sequence[Array]) -> Self:
        """The same positions and weights with other values."""

    @abstractmethod
    def in_double(self) -> Self: ...

    @abstractmethod
    def weights_and_weighted(self) -> tuple[Operand, Operand]:
        """The weights, and their products with the values, in double precision."""

    @abstractmethod
    def slice_weights(self, mode: int) -> Array:
        """The total weight in each slice."""
