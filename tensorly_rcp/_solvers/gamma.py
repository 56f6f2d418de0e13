"""Gamma priors on positive factors (Schein and others, 2015), by empirical Bayes.

The entries of each vector are draws from a gamma distribution with the vector's mean
and a shape α, which acts as α further counts in each entry. If c counts are allocated
to an entry, its posterior has the shape α + c. Real counts are overdispersed, so they
are counted in units of a dispersion φ.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import digamma

from .._linalg import TINY, Factors, hadamard
from .descent import Allocation, Allocations, Prior, Terms

# Even a vector that is mostly zeros leaves some room for a count on a missing entry.
_LEAST_SHAPE = 0.01
# A start's deviance is mostly not noise, and treating it as noise would flatten every
# component. So φ grows by at most this factor in a step.
_GROWTH = 1.5
# A prior that followed every step could circle with the factors for ever. So it is
# learned again only when the number of steps has grown by this factor.
_WAIT = 1.2


@dataclass(frozen=True)
class LearnedGamma(Prior):
    """The factors are the posterior means, and α maximizes the marginal likelihood.

    Integrating an entry out costs about ½ log(1 + c/α), the Occam factor. Its tangent
    is a penalty on each component's sum, which removes those that fit only noise.

    With a deviance D over n entries, φ is 1 + 2 (D/n − 1). With the usual estimate D/n
    the largest counts would be overfitted, since they are the most overdispersed.
    """

    modes: tuple[int, ...]
    #: For every mode, each entry's share of its vector's exposure. At first that is its
    #: slice's share of the observed entries.
    shares: list[np.ndarray]
    #: The number of observed entries.
    count: float
    #: The φ of data that follows its distribution; 0 if that has no scale of its own.
    least: float
    dispersion: float
    grows: bool = True
    #: The steps so far, and their number when it is next learned.
    steps: int = 0
    due: float = 0.0
    #: Per mode, each vector's α; and each component's penalty per unit of its size.
    shapes: dict[int, np.ndarray] = field(default_factory=dict)
    costs: np.ndarray | float = 0.0
    #: The fraction of all counts that this penalty takes out of the model.
    shrinkage: float = 0.0

    @property
    def weight(self) -> float:
        return self.dispersion

    @property
    def settled(self) -> bool:
        return not self.grows

    def value(self, factors: Factors) -> float:
        logs = (shape * np.log(_ratios(factors[m])) for m, shape in self.shapes.items())
        total = self._occam(factors).sum() - sum(part.sum() for part in logs)
        return 2 * self.dispersion * float(total)

    def terms(self, factors: Factors, mode: int) -> Terms:
        factor, shares = factors[mode] + TINY, self.shares[mode]
        further = self.dispersion * self.shapes.get(mode, 0.0)
        pull, push = further / factor, further / factor.mean(axis=1, keepdims=True)
        slopes = self.dispersion * self._occam(factors) / _mean(factor, shares)
        return Terms(pull, push + slopes * shares, np.maximum(pull, push) / factor)

    def learned(self, factors: Factors, seen: Allocations, deviance: float) -> Self:
        # A step that updates only some modes says nothing about the others.
        waits = self.settled and self.steps < self.due
        if waits or not seen.keys() >= set(self.modes):
            return replace(self, steps=self.steps + 1)
        best = max(2 * deviance / self.count - self.least, self.least, TINY)
        dispersion = min(best, _GROWTH * self.dispersion)
        shapes, shares, halves = {}, list(self.shares), np.zeros((len(factors[0]), 1))
        for mode in self.modes:
            counts, exposure = _in_units(seen[mode], dispersion)
            shapes[mode] = shape = _shape(counts, exposure, self.shapes.get(mode, 1.0))
            shares[mode] = (exposure + TINY) / (exposure + TINY).sum(1, keepdims=True)
            # Half of each component's effective number of parameters.
            halves += (counts / (counts + shape)).sum(axis=1, keepdims=True) / 2
        return replace(
            self,
            dispersion=dispersion,
            grows=dispersion < best or not self.steps,
            steps=self.steps + 1,
            due=_WAIT * (self.steps + 1),
            shapes=shapes,
            shares=shares,
            costs=halves / _sizes(factors, shares),
            shrinkage=float(halves.sum() / (halves.sum() + counts.sum() + TINY)),
        )

    def complexity(self, factors: Factors) -> float:
        # As in Akaike's criterion, each effective parameter costs 2.
        return 4 * self.dispersion * float(self._occam(factors).sum())

    def estimate(self, factors: Factors) -> Factors:
        """Restore the sum of the counts; only the components' shares should pay."""
        first = self.modes[0]
        return [f / (1 - self.shrinkage * (m == first)) for m, f in enumerate(factors)]

    def _occam(self, factors: Factors) -> np.ndarray:
        return self.costs * _sizes(factors, self.shares)


@dataclass(frozen=True)
class KnownGamma(Prior):
    """The prior of new samples' scores, under mean-field variational Bayes.

    Counts are allocated to the components by the posteriors' geometric means. So the
    factor holds those, and `means` holds the scores.
    """

    mode: int
    #: Per component, as columns.
    shape: np.ndarray
    rate: np.ndarray
    dispersion: float
    #: The further counts under which the geometric means are the best factor.
    further: np.ndarray
    means: np.ndarray | None = None

    @classmethod
    def of(cls, mode: int, rows: np.ndarray, dispersion: float) -> Self:
        """From the fitted `rows`. Few underestimate the spread, so it is widened."""
        gap = 0.5 / rows.shape[1] - np.log(_ratios(rows)).mean(axis=1, keepdims=True)
        # Below a shape of ½ a geometric mean could vanish.
        shape = np.maximum(shape_for(gap), 0.5)
        rate = shape / (rows.mean(axis=1, keepdims=True) + TINY)
        return cls(mode, shape, rate, dispersion, shape)

    def value(self, factors: Factors) -> float:
        scaled = self.rate * (factors[self.mode] + TINY)
        each = scaled - self.further * np.log(scaled)
        return 2 * self.dispersion * float(each.sum())

    def terms(self, factors: Factors, mode: int) -> Terms:
        scores = factors[mode] + TINY
        pull, push = (
            self.dispersion * self.further / scores,
            self.dispersion * self.rate,
        )
        with np.errstate(over="ignore"):
            return Terms(pull, push, np.maximum(pull, push) / scores)

    def learned(self, factors: Factors, seen: Allocations, deviance: float) -> Self:
        counts, _ = _in_units(seen[self.mode], self.dispersion)
        shapes = self.shape + counts
        further = self.shape + shapes * np.expm1(_log_ratio(shapes))
        means = factors[self.mode] / np.exp(_log_ratio(shapes))
        return replace(self, further=further, means=means)

    def estimate(self, factors: Factors) -> Factors:
        known = {} if self.means is None else {self.mode: self.means}
        return [known.get(mode, factor) for mode, factor in enumerate(factors)]


def shape_for(gap: np.ndarray) -> np.ndarray:
    """The α with log α − ψ(α) = gap, to within 2%."""
    return (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)


def _shape(
    counts: np.ndarray, exposure: np.ndarray, shape: np.ndarray | float
) -> np.ndarray:
    """A fixed-point step to each vector's most likely α, as a column."""
    total, exposed = (part.sum(axis=1, keepdims=True) for part in (counts, exposure))
    ratios = (shape + counts) / (shape + total / (exposed + TINY) * exposure)
    spread = (ratios - 1 - np.log(ratios)).sum(axis=1, keepdims=True)
    gained = (_log_ratio(shape + counts) - _log_ratio(shape)).sum(axis=1, keepdims=True)
    # The halves are one more entry, of α = 1. It decides where counts are few.
    return np.maximum((shape * gained + 0.5) / (spread + 0.5), _LEAST_SHAPE)


def _mean(factor: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return (factor * shares).sum(axis=1, keepdims=True)


def _sizes(factors: Factors, shares: list[np.ndarray]) -> np.ndarray:
    """Each component's mean where it is observed, as a column."""
    return hadamard(map(_mean, factors, shares)) + TINY


def _in_units(seen: Allocation, dispersion: float) -> tuple[np.ndarray, ...]:
    return np.broadcast_arrays(*(np.maximum(part, 0) / dispersion for part in seen))


def _ratios(factor: np.ndarray) -> np.ndarray:
    return (factor + TINY) / (factor.mean(axis=1, keepdims=True) + TINY)


def _log_ratio(shapes: np.ndarray | float) -> np.ndarray:
    """The logarithm of a gamma distribution's geometric mean over its mean."""
    return digamma(shapes) - np.log(shapes)
