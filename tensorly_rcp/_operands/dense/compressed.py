"""A tensor in Tucker form, X ≈ G ×₁ Q₁ ⋯ ×ₙ Qₙ, with a *core* G and orthonormal Qₙ.

To *lower* a factor A is to project it to Qᴴ A, and to *lift* a factor Ã of the core is
to expand it to Q Ã. A basis of None stands for the identity.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import tensorly as tl

from ..._backend import Array, compiled, traceable
from ..._linalg import Factors, gram, hadamard
from ..base import Wrapper
from ..blocks import Window
from .tensor import Dense, InMemory

Bases = tuple[Array | None, ...]


def _lower(factor: Array, basis: Array | None) -> Array:
    return factor if basis is None else factor @ basis.conj()


def _lift(factor: Array, basis: Array | None) -> Array:
    return factor if basis is None else factor @ basis.T


@compiled()
def lower(factors: Factors, bases: Bases) -> Factors:
    """Express full-length factors in the coordinates of the bases."""
    return [_lower(*pair) for pair in zip(factors, bases)]


@compiled()
def lift(factors: Factors, bases: Bases) -> Factors:
    """Return factors from the coordinates of the bases to full length."""
    return [_lift(*pair) for pair in zip(factors, bases)]


@traceable
@dataclass(frozen=True, eq=False)
class Compressed(InMemory):
    """A Tucker approximation, whose squared truncation error is `discarded`.

    Errors are exact for a model in the span of the bases. For any other model they omit
    its inner product with the truncated part.
    """

    core: Dense
    bases: Bases
    discarded: float
    scale: float = 1.0

    narrows = True

    @property
    def shape(self) -> tuple[int, ...]:
        pairs = zip(self.core.shape, self.bases)
        return tuple(n if basis is None else basis.shape[0] for n, basis in pairs)

    @property
    def axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.core.axes

    @property
    def like(self) -> Array:
        return self.core.array

    @functools.cached_property
    def energy(self) -> float:
        return self.core.energy + self.discarded

    def cost(self, width: float) -> float:
        # The MTTKRP of a core is so cheap that the linear solves count too.
        return self.core.size * width + len(self.bases) * width**3

    @functools.cached_property
    def _has_no_bases(self) -> bool:
        return all(basis is None for basis in self.bases)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        if self._has_no_bases:
            return self.core.mttkrps(factors, modes)
        return self._through_bases(factors, modes)

    def _through_bases(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        small = [_lower(*pair) for pair in zip(factors, self.bases)]
        for mode, product in self.core.mttkrps(small, modes):
            yield mode, _lift(product, self.bases[mode])
            small[mode] = _lower(factors[mode], self.bases[mode])

    def residual(self, factors: Factors) -> float:
        if self._has_no_bases:
            return self.discarded + self.core.residual(factors)
        small = lower(factors, self.bases)
        outside = float(_energy_outside(factors, small, self.bases))
        return self.discarded + self.core.residual(small) + outside

    def precise_residual(self, factors: Factors) -> float:
        return self.residual(factors)

    def narrowed(self, single: bool) -> "Compressed":
        return replace(self, core=self.core.in_single()) if single else self

    def block(self, window: Window) -> Dense:
        """The entries of one block, stored in the core's order."""
        core = self.core.block(core_window(self.bases, window))
        return core.multiply_all(restrict_bases(self.bases, window))

    def lifted(self, outer: Bases, discarded: float) -> "Compressed":
        """Turn the compression of a core into one of the tensor behind that core.

        `outer` are the core's bases, and `discarded` its squared truncation error.
        """
        bases = tuple(map(_chained, outer, self.bases))
        return Compressed(self.core, bases, self.discarded + discarded)


def _chained(outer: Array | None, inner: Array | None) -> Array | None:
    """The product of two bases, either of which may be None."""
    if outer is None or inner is None:
        return inner if outer is None else outer
    return tl.matmul(outer, inner)


def one_basis(basis: Array, mode: int, order: int) -> Bases:
    return tuple(basis if own == mode else None for own in range(order))


def restrict_bases(bases: Bases, window: Window) -> Bases:
    return tuple(None if q is None else q[part] for q, part in zip(bases, window))


def core_window(bases: Bases, window: Window) -> Window:
    """The part of a core that describes one block."""
    return tuple(
        part if q is None else slice(0, None) for q, part in zip(bases, window)
    )


@compiled()
def _energy_outside(factors: Factors, small: Factors, bases: Bases) -> Array:
    """A model's energy outside the span, as a sum that involves no subtraction."""
    grams = [gram(factor) for factor in factors]
    total = 0.0
    for mode, basis in enumerate(bases):
        if basis is not None:
            grams[mode] = gram(factors[mode] - _lift(small[mode], basis))
            total += tl.abs(tl.sum(hadamard(grams)))
            grams[mode] = gram(small[mode])
    return total


@traceable
@dataclass(frozen=True, eq=False)
class FirstProjection(Wrapper):
    """The data and its projection in one mode, with which a sweep takes one pass.

    While the factor of `mode` lies in the span of its basis, the MTTKRPs of all other
    modes can be computed from `projected`. So `mode` is updated last.
    """

    whole: Dense
    projected: Compressed
    mode: int = field(metadata={"static": True})

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        yield from self.projected.mttkrps(factors, [m for m in modes if m != self.mode])
        yield from self.whole.mttkrps(factors, [self.mode])
