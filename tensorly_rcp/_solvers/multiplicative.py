"""Multiplicative updates for the Poisson loss (Chi and Kolda, 2012).

An update multiplies a factor elementwise by MTTKRP(w x / x̂) / MTTKRP(w), where w are
the weights. Only nonzero entries contribute to the numerator. Without a mask, the
denominator is the product of the other factors' sums. So the cost follows the stored
entries, and grows only in proportion to the rank. The updates never overshoot, which
also makes them the way to open a random start.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg import TINY, Factors
from .._operands.likelihood import Likelihood
from .descent import LEAST_FRACTION, Allocation, Allocations, Descent, Prior
from .loop import Iterate


@dataclass(frozen=True)
class Multiplicative(Descent):
    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        start, prior = list(current.factors), current.posterior.prior
        for mode in self.modes if momentum else ():
            # Extrapolating the logarithms keeps every entry positive.
            growth = (start[mode] + TINY) / (previous[mode] + TINY)
            start[mode] = start[mode] * growth**momentum
        return self.judged(current, *sweep(self.likelihood, start, self.modes, prior))


def sweep(
    likelihood: Likelihood, start: Factors, modes: tuple[int, ...], prior: Prior
) -> tuple[Factors, Allocations]:
    """Update each of `modes` once."""
    factors, seen = list(start), {}
    for mode in modes:
        ratios, exposure = likelihood.poisson_sums(factors, mode)
        seen[mode] = Allocation(factors[mode] * ratios, exposure)
        pull, push, _ = prior.terms(factors, mode)
        counts = seen[mode].counts + pull * (factors[mode] + TINY)
        exposure = exposure + push
        counts = np.maximum(counts, LEAST_FRACTION * counts.mean(axis=0))
        factors[mode] = counts * ((exposure > 0) / (exposure + TINY))
    return factors, seen
