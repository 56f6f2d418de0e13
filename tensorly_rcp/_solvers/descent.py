"""What the two steps that lower a deviance share: their objective and its prior.

The objective is the deviance, plus the caller's penalties, plus twice the negative
logarithm of a prior. A prior that is learned changes between steps. So a step is judged
under the prior that it used, and `Iterate.free_energy` is the product of the relative
changes so far.

These steps run in NumPy, and leave the passes over the data to a `Likelihood`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from .._linalg import TINY, Factors
from .._operands.likelihood import Likelihood
from .loop import Iterate, Step
from .stopping import turn

#: In each slice, a positive component keeps this fraction of the components' mean size,
#: since it could not grow again from zero.
LEAST_FRACTION = 1e-6


class Allocation(NamedTuple):
    """What the data says about each entry of a positive factor, given all others.

    It is as if `counts` events had been seen, at a rate of the entry times `exposure`.
    """

    counts: np.ndarray
    exposure: np.ndarray


#: The allocation of each mode that a sweep has updated.
Allocations: TypeAlias = dict[int, Allocation]


class Terms(NamedTuple):
    """A prior's derivatives in a factor. Its negative gradient is `pull` − `push`."""

    pull: np.ndarray | float = 0.0
    push: np.ndarray | float = 0.0
    curvature: np.ndarray | float = 0.0


class Prior:
    """A prior on the factors, in units of the deviance. This base class is flat."""

    @property
    def weight(self) -> float:
        """Its weight against the deviance, which is a dispersion; 0 if it is flat."""
        return 0.0

    @property
    def settled(self) -> bool:
        """Whether it has reached its full strength."""
        return True

    def value(self, factors: Factors) -> float:
        """Twice its negative logarithm, up to a constant."""
        return 0.0

    def terms(self, factors: Factors, mode: int) -> Terms:
        """The derivatives of half the `value`."""
        return Terms()

    def learned(self, factors: Factors, seen: Allocations, deviance: float) -> Self:
        """The prior for the step after the one that found `factors`."""
        return self

    def complexity(self, factors: Factors) -> float:
        """What is added to a model's deviance when starts are compared."""
        return self.value(factors)

    def estimate(self, factors: Factors) -> Factors:
        """The model to return, given the one that minimizes the objective."""
        return factors


class Posterior(NamedTuple):
    """The state of a run, beside its factors."""

    deviance: float
    prior: Prior
    #: The factor by which the latest step multiplied the curvature.
    damping: float = 1.0


@dataclass(frozen=True)
class Descent(Step):
    """A step of the solver loop. `Iterate.penalized` is a deviance over `unit`."""

    likelihood: Likelihood
    modes: tuple[int, ...]
    unit: float

    def measure(self, factors: Factors, prior: Prior) -> Iterate:
        deviance, error = self.likelihood.misfit(factors)
        penalized = (deviance + self.penalty(factors)) / self.unit
        state = Posterior(deviance, prior)
        return Iterate(factors, error, penalized, free_energy=1.0, posterior=state)

    def penalty(self, factors: Factors) -> float:
        return 0.0

    def judged(self, current: Iterate, factors: Factors, seen: Allocations) -> Iterate:
        """The iterate that follows `current`, with the prior for the step after it."""
        prior = current.posterior.prior
        new = self.measure(factors, prior)
        before, after = current.penalized, new.penalized
        change = (prior.value(current.factors) - prior.value(factors)) / self.unit
        gain = (change + before - after) / (after + TINY)
        if not prior.settled and abs(gain) < self.likelihood.rounding:
            # The run must go on, though it is at the best model for the prior so far.
            gain = 0.0
        if not gain >= 0:
            # The gain of a step that overflowed is NaN.
            return new._replace(free_energy=current.misfit * (1 + min(1.0, -gain)))
        prior = prior.learned(factors, seen, new.posterior.deviance)
        return new._replace(
            # The cap keeps a run's product far above the smallest number.
            free_energy=current.misfit / (1 + min(gain, 1.0)),
            posterior=new.posterior._replace(prior=prior),
            turn=turn(current.factors, factors),
        )
