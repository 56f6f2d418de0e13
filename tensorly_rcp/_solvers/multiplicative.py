"""The Poisson loss, minimized by multiplicative updates (Chi and Kolda, 2012).

Each entry x ≥ 0 is a Poisson count whose rate is the model's entry x̂ (the identity
link), and the factors are non-negative. With weights w, the loss is the deviance

    2 Σ w (x log(x / x̂) − x + x̂).

An update multiplies a factor elementwise by MTTKRP(w x / x̂) / MTTKRP(w). Only nonzero
entries contribute to the numerator. Without a mask, the denominator is the product of
the other factors' sums.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import tensorly as tl

from .._backend import Array, compiled
from .._linalg import TINY, Factors, constant, gram, hadamard
from .._operands.blocks import Blocked, Partials, Window, restrict
from .._operands.entrywise import InMemoryBlock, batches, weights_of
from .loop import Iterate, Step
from .stopping import turn

# Each component is allocated at least this fraction of a slice's mean allocation, since
# a multiplicative update cannot change a zero.
_LEAST_FRACTION = 1e-6


class Misfit(NamedTuple):
    """A model's deviance and squared error, from one pass over the data."""

    deviance: float
    squared: float
    #: The sum of the counts at a rate of zero, which the deviance leaves out.
    impossible: float
    #: The rise in the deviance if its logarithms use the posterior's geometric means.
    excess: float


@dataclass(frozen=True)
class Multiplicative(Step):
    """The step of the solver loop. `Iterate.penalized` is the deviance over `unit`."""

    data: Blocked
    modes: tuple[int, ...]
    unit: float

    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        factors = self.extrapolated(current.factors, previous, momentum)
        for mode in self.modes:
            factors[mode] = _updated(*self.sums(factors, mode, factors))
        return self.measure(factors)._replace(turn=turn(current.factors, factors))

    def extrapolated(
        self, factors: Factors, previous: Factors, momentum: float
    ) -> Factors:
        modes = self.modes if momentum else ()
        return [
            _log_extrapolated(f, previous[mode], momentum) if mode in modes else f
            for mode, f in enumerate(factors)
        ]

    def sums(
        self, factors: Factors, mode: int, geometric: Factors
    ) -> tuple[Array, Array]:
        """The allocated counts and the exposure of each entry of a factor.

        Counts are allocated to the components in proportion to the `geometric` model.
        An entry's exposure is the derivative of the sum of the observed rates with
        respect to it.
        """
        kernel = partial(_update_partials, list(factors), list(geometric), mode)
        sums = self.data.sum_blocks(kernel, f"mode {mode}")
        sums = [constant(part, factors[0]) for part in sums]
        return _allocated(factors, geometric[mode], sums, mode)

    def measure(self, factors: Factors) -> Iterate:
        """Evaluate a model without the counts at a rate of zero.

        Fixed factors can make such counts impossible under any model.
        """
        return self.iterate(factors, misfit(self.data, factors))

    def iterate(self, factors: Factors, found: Misfit) -> Iterate:
        error = self.data.relative(found.squared)
        return Iterate(factors, error, found.deviance / self.unit)


def deviance(data: Blocked, factors: Factors) -> float:
    found = misfit(data, factors)
    return math.inf if found.impossible else found.deviance


def misfit(data: Blocked, factors: Factors, geometric: Factors | None = None) -> Misfit:
    kernel = partial(_misfit_partials, list(factors), geometric)
    half, squared, impossible, excess = data.sum_blocks(kernel, "deviance")[0].tolist()
    return Misfit(max(2 * half, 0.0), squared, impossible, 2 * excess)


@compiled()
def _log_extrapolated(factor: Array, previous: Array, momentum: float) -> Array:
    """Extrapolate the logarithms, which keeps every entry positive."""
    return factor * ((factor + TINY) / (previous + TINY)) ** momentum


@compiled("mode")
def _allocated(
    factors: Factors, own: Array, sums: list[Array], mode: int
) -> tuple[Array, Array]:
    others = factors[:mode] + factors[mode + 1 :]
    totals = hadamard(tl.sum(factor, axis=1) for factor in others)[:, None]
    ratios, exposure = [*sums, totals][:2]
    return own * ratios, exposure


@compiled()
def _updated(counts: Array, exposure: Array) -> Array:
    counts = tl.maximum(counts, _LEAST_FRACTION * tl.mean(counts, axis=0))
    return counts * ((exposure > 0) / (exposure + TINY))


def _update_partials(
    factors: Factors,
    geometric: Factors,
    mode: int,
    block: InMemoryBlock,
    window: Window,
) -> Partials:
    own = restrict(factors, window), restrict(geometric, window)
    return [(part, (0, window[mode].start)) for part in _update_sums(block, *own, mode)]


@compiled("mode", elementwise=True)
def _update_sums(
    block: InMemoryBlock, factors: Factors, geometric: Factors, mode: int
) -> list[Array]:
    block = block.in_double()
    ratios = [
        p.weighted(p.values / (p.model + TINY)) for p in batches(block, geometric)
    ]
    pairs = (block.values.with_values(ratios), geometric), (weights_of(block), factors)
    return [next(part.mttkrps(model, [mode]))[1] for part, model in pairs if part]


def _misfit_partials(
    factors: Factors, geometric: Factors | None, block: InMemoryBlock, window: Window
) -> Partials:
    geometric = geometric and restrict(geometric, window)
    return [(_misfit_sums(block, restrict(factors, window), geometric), (0,))]


@compiled(elementwise=True)
def _misfit_sums(
    block: InMemoryBlock, factors: Factors, geometric: Factors | None
) -> Array:
    block, half, squared, impossible = block.in_double(), 0.0, 0.0, 0.0
    if not block.has_missing:
        # The sums that involve only the model follow from its factors, and cover the
        # zeros too.
        half = hadamard(tl.sum(factor, axis=1) for factor in factors).sum()
        squared = hadamard(map(gram, factors)).sum()
    parts = batches(block, factors)
    for batch in parts:
        x, rate = batch.values, batch.model
        counts = batch.weighted(x)
        possible = counts * (rate > 0)
        half += (possible * (tl.log((x + TINY) / (rate + TINY)) - 1)).sum()
        squared += (counts * (x - 2 * rate)).sum()
        impossible += (counts - possible).sum()
        if block.has_missing:
            expected = batch.weighted(rate)
            half, squared = half + expected.sum(), squared + (expected * rate).sum()
    excess = 0 * half
    for batch, other in zip(parts, batches(block, geometric) if geometric else ()):
        logs = tl.log((batch.model + TINY) / (other.model + TINY))
        excess += (batch.weighted(batch.values) * logs).sum()
    return tl.stack([half, squared, impossible, excess])
