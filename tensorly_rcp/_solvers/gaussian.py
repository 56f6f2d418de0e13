"""Gaussian priors on the signed factors of a model of log-odds, by empirical Bayes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._linalg import TINY, Factors, hadamard, row_energies
from .descent import Allocations, Prior, Terms

# A start's components are small, and the full ridge would remove them all. So it starts
# at this fraction of its strength, and grows by this factor in a step.
_FIRST, _GROWTH = 0.01, 1.5
# Below this information per entry the penalty is quadratic, so that a component that
# has shrunk keeps its direction.
_LEAST_INFORMATION = 1e-6


@dataclass(frozen=True)
class Ridge(Prior):
    """The caller's `l2_reg`: this weight times the factors' squared entries."""

    modes: tuple[int, ...]
    l2_reg: float

    @property
    def weight(self) -> float:
        return 1.0

    def value(self, factors: Factors) -> float:
        return self.l2_reg * sum(float((factors[m] ** 2).sum()) for m in self.modes)

    def terms(self, factors: Factors, mode: int) -> Terms:
        return Terms(0.0, self.l2_reg * factors[mode], self.l2_reg)


@dataclass(frozen=True)
class LearnedGaussian(Prior):
    """Each vector's entries are Gaussian around zero, with the most likely variance.

    Let t be that variance over the variance which the noise gives an entry's estimate.
    By Laplace's approximation, a vector of length n then adds n (e/t + log(1 + t)) to
    the deviance, where e is its component's energy times the working weight, over n.
    The best t solves t² = e (1 + t). So a large component is hardly shrunk, though it
    cannot diverge, and one that fits only noise is removed.
    """

    modes: tuple[int, ...]
    #: The mask's typical weight, and the mean working weight in units of that.
    typical: float
    information: float
    strength: float = _FIRST

    @property
    def weight(self) -> float:
        return self.typical

    @property
    def settled(self) -> bool:
        return self.strength == 1

    def value(self, factors: Factors) -> float:
        lengths, e, t = self._ratios(factors)
        total = float((lengths * (e / t + np.log1p(t))).sum())
        return self.strength * self.typical * total

    def terms(self, factors: Factors, mode: int) -> Terms:
        rates = self.information * (1 / self._ratios(factors)[2]).sum(axis=0)
        others = hadamard(row_energies(f) for m, f in enumerate(factors) if m != mode)
        ridge = (self.strength * self.typical * rates * others)[:, None]
        return Terms(0.0, ridge * factors[mode], ridge)

    def learned(self, factors: Factors, seen: Allocations, deviance: float) -> Self:
        return replace(self, strength=min(self.strength * _GROWTH, 1.0))

    def _ratios(self, factors: Factors) -> tuple[np.ndarray, ...]:
        """n, e and t, with a row for each mode and a column for each component."""
        lengths = np.array([[factors[mode].shape[1]] for mode in self.modes])
        e = self.information * hadamard(map(row_energies, factors)) / lengths
        floored = np.maximum(e, _LEAST_INFORMATION)
        return lengths, e, (floored + np.sqrt(floored * (floored + 4))) / 2


@dataclass(frozen=True)
class KnownGaussian(Prior):
    """The prior of new samples' scores."""

    mode: int
    #: Per component, as columns.
    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, mode: int, rows: np.ndarray, weight: float) -> Self:
        """From the fitted `rows`. Few underestimate the spread, so it is widened."""
        variance = rows.var(axis=1) + (rows**2).mean(axis=1) / rows.shape[1]
        precision = weight * (variance > 0) / (variance + TINY)
        return cls(mode, rows.mean(axis=1, keepdims=True), precision[:, None])

    def value(self, factors: Factors) -> float:
        return float((self.precision * (factors[self.mode] - self.mean) ** 2).sum())

    def terms(self, factors: Factors, mode: int) -> Terms:
        precision = self.precision
        return Terms(precision * self.mean, precision * factors[mode], precision)
