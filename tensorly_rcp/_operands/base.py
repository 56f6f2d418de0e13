"""The interface through which the solvers see a tensor.

An *operand* is a tensor in any representation: dense, compressed, sparse, incomplete or
out of core. Its *energy* is its squared Frobenius norm. A *sweep* is one iteration of
alternating least squares (ALS), which needs from the operand only one MTTKRP
(matricized tensor times Khatri-Rao product) per mode.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Self, TypeAlias

from .._backend import Array
from .._linalg import Factors, epsilon

#: The coefficients (a, b) of `Operand.imputed`.
Blend: TypeAlias = tuple[float, float]
#: A mode, its MTTKRP, and each row's Gram matrix (None if all rows share the model's).
Equations: TypeAlias = tuple[int, Array, Array | None]

#: A product is expensive from this many multiplications: some tens of milliseconds.
EXPENSIVE = 1e8
# A multiplication in a sparse product takes as long as this many in a dense one.
_SPARSE_COST = 20


class Operand(ABC):
    """A tensor known through its norm and its products with a CP model."""

    #: The caller's values are `scale` times this operand's.
    scale: float = 1.0
    #: Whether each use reads the data again, block by block.
    streams: bool = False
    #: Whether `equations` accepts several models, stacked along a leading axis.
    stacks: bool = True
    #: Whether it can form its products in single precision; see `narrowed`.
    narrows: bool = False
    #: Whether it has a mask, that is, missing entries or weights.
    has_missing: bool = False
    #: Whether its cost grows with the number of stored entries, and not with its size.
    is_sparse: bool = False
    #: The mean weight of an entry. For a Boolean mask this is the observed fraction.
    mean_weight: float = 1.0
    #: The effective observed fraction: Kish's sample size (Σw)² / Σw², over `size`.
    effective_fraction: float = 1.0
    #: The squared truncation error of compression, which no model of the core reduces.
    discarded: float = 0.0
    #: A component of the residual counts as noise up to this fraction of its energy.
    detection_floor: float = 0.0

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def like(self) -> Array:
        """An array with this operand's type and device."""

    @property
    @abstractmethod
    def energy(self) -> float:
        """The squared Frobenius norm, weighted and over the observed entries."""

    @abstractmethod
    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        """Yield each of `modes` with its MTTKRP (rank × length, double precision).

        The caller may replace a mode's factor in `factors` before it asks for the
        next product, which then uses the new factor. That lets an operand share
        work between the modes of a sweep.
        """

    def equations(self, factors: Factors, modes: Sequence[int]) -> Iterator[Equations]:
        """Yield the normal equations of each of `modes`, lazily as `mttkrps` does.

        A mode whose Gram matrices exceed the memory budget comes in several row blocks.
        """
        return (
            (mode, product, None) for mode, product in self.products(factors, modes)
        )

    def products(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        """Like `mttkrps`, but K stacked models are treated as one of rank K·R."""
        if factors[0].ndim == 2:
            yield from self.mttkrps(factors, modes)
            return
        flat = [factor.reshape(-1, factor.shape[-1]) for factor in factors]
        for mode, product in self.mttkrps(flat, modes):
            yield mode, product.reshape(factors[mode].shape)
            flat[mode] = factors[mode].reshape(flat[mode].shape)

    def depth(self, mode: int) -> int:
        """MTTKRPs reuse the most work if modes are requested by increasing depth."""
        return 0

    @abstractmethod
    def residual(self, factors: Factors) -> float:
        """The squared distance to a model, summed directly over observed entries."""

    def precise_residual(self, factors: Factors) -> float:
        """Like `residual`, but in double precision whatever the data's type."""
        return self.residual(factors)

    def imputed(self, factors: Factors, blend: Blend | None = None) -> "Operand":
        """This operand, with its missing entries imputed from a model.

        A `blend` (a, b) gives a · model + b · weights · (data − model) instead.
        """
        return self

    def narrowed(self, single: bool) -> "Operand":
        """This operand, with its costliest products in single precision if `single`."""
        return self

    def binarized(self) -> Self:
        """This operand with every weight above zero set to 1."""
        return self

    def cost(self, width: float) -> float:
        """Multiplications in an MTTKRP of rank `width`; `EXPENSIVE` or more if read."""
        each = _SPARSE_COST if self.is_sparse else 1
        return max(self.stored * width * each, EXPENSIVE * self.streams)

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stored(self) -> int:
        """The number of entries that a product visits."""
        return self.size

    @property
    def observations(self) -> float:
        """The effective sample size."""
        return self.size * self.effective_fraction

    @functools.cached_property
    def epsilon(self) -> float:
        """The machine epsilon of the type in which its products are formed."""
        return epsilon(self.like)

    def relative(self, squared_error: float) -> float:
        """Turn a squared distance into a relative error (absolute if all is zero)."""
        return math.sqrt(max(squared_error, 0.0) / (self.energy or 1.0))

    def resolves(self, difference: float, components: float = 0.0) -> bool:
        """Whether a squared error found by subtraction has kept half of its digits.

        `components` is the summed energy of the model's components, which exceeds the
        data's energy if the model is degenerate.
        """
        return difference > 4 * self.epsilon**0.5 * max(self.energy, components)


class Wrapper(Operand):
    """An operand that is built on another, `whole`, and by default behaves as that."""

    whole: Operand

    @property
    def streams(self) -> bool:  # type: ignore[override]
        return self.whole.streams

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape

    @property
    def like(self) -> Array:
        return self.whole.like

    @property
    def energy(self) -> float:
        return self.whole.energy

    def residual(self, factors: Factors) -> float:
        return self.whole.residual(factors)

    def resolves(self, difference: float, components: float = 0.0) -> bool:
        # Errors are subtracted from the energy of `whole`, in its precision.
        return self.whole.resolves(difference, components)
