"""Fisher scoring, or iteratively reweighted least squares, for any likelihood.

A step approximates the deviance around the extrapolated model by its working problem
(`_operands/likelihood.py`), and makes one sweep of weighted ALS on that. So each
constraint serves as it is. If the objective rises, the loop drops the momentum. If it
still rises, the curvature is doubled, which halves the step within the constraints.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import TINY, Factors, add_diagonals, balance, times
from .._operands.base import Equations
from . import als
from .constraints import Constraints, NonNegative, Structure, penalties
from .descent import LEAST_FRACTION, Allocation, Allocations, Descent, Prior
from .loop import Iterate
from .sweep import Constants, Rules, State, run_sweep

# The working problem holds only near its model, and a mean of zero is far from any
# other. So an entry of a positive factor keeps this fraction of its value in a step.
_KEPT = 0.2
# The most halvings of one step, and the share of the damping that the next step keeps.
_HALVINGS, _DAMPING_KEPT = 8, 0.85


@dataclass(frozen=True)
class FisherScoring(Descent):
    constraints: Constraints
    #: The working weight of a typical entry, which multiplies the caller's penalties.
    mean_weight: float

    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        start = list(current.factors)
        for mode in self.modes if momentum else ():
            now = start[mode]
            moved = now + momentum * (now - previous[mode])
            start[mode] = np.maximum(moved, _KEPT * now) if self.positive else moved
        damping = max(current.posterior.damping * _DAMPING_KEPT, 1.0)
        for halvings in range(1 if momentum else _HALVINGS):
            problem = _Problem(self, current.posterior.prior, damping * 2**halvings)
            trial = self.judged(current, self._swept(problem, start), problem.seen)
            if trial.misfit <= current.misfit * (1 + self.likelihood.rounding):
                break
        state = trial.posterior._replace(damping=problem.damping)
        return trial._replace(posterior=state)

    def penalty(self, factors: Factors) -> float:
        return self.mean_weight * penalties.total(self._rules.penalties, factors)

    @property
    def positive(self) -> bool:
        return self.likelihood.distribution.family.positive

    @cached_property
    def _rules(self) -> Rules:
        return Rules(self.modes, tuple(map(self._update, self.modes)))

    def _update(self, mode: int) -> Callable[..., np.ndarray]:
        constraint = self.constraints[mode]
        if self.positive and not isinstance(constraint, Structure):
            return _positive_update
        return constraint or als.update

    def _swept(self, problem: Any, start: Factors) -> Factors:
        identity = np.eye(rank := len(start[0]))
        # As in `Sweep`, a damping just above the rounding keeps the systems solvable.
        matrices = identity, 1 + self.likelihood.rounding * identity, TINY * identity
        constants = Constants(1.0, self.mean_weight, None, *matrices)
        state = State(start, start, np.ones(rank), 0.0, 0.0)
        factors = run_sweep(problem, self._rules, state, constants).factors
        for mode in self.modes if self.positive else ():
            if mode not in self._rules.structures:
                factors[mode] = _lifted(factors, mode)
        return balance(factors, self.modes)


def _positive_update(
    gram: np.ndarray, neg_gradient: np.ndarray, factor: np.ndarray, relaxation: float
) -> np.ndarray:
    floor = _KEPT * factor
    return floor + NonNegative()(gram, neg_gradient, factor - floor, relaxation)


def _lifted(factors: Factors, mode: int) -> np.ndarray:
    """A factor in which each component has its `LEAST_FRACTION` of every slice."""
    sums = [f.sum(axis=1, keepdims=True) for m, f in enumerate(factors) if m != mode]
    others = np.prod(sums, axis=0)
    least = LEAST_FRACTION * (factors[mode] * others).mean(axis=0)
    return np.maximum(factors[mode], least * (others > 0) / (others + TINY))


@dataclass(frozen=True)
class _Problem:
    """The operand of one sweep: the working problem, with the prior and the damping."""

    step: FisherScoring
    prior: Prior
    damping: float
    #: Filled in during the sweep.
    seen: Allocations = field(default_factory=dict)

    def equations(self, factors: Factors, modes: Sequence[int]) -> Iterator[Equations]:
        done = 0
        for mode, mttkrp, grams in self.step.likelihood.equations(factors, modes):
            whole = factors[mode]
            if not done:
                terms = np.broadcast_arrays(whole, *self.prior.terms(factors, mode))
                seen = self.seen[mode] = Allocation(*np.empty((2, *whole.shape)))
            rows = slice(done, done + mttkrp.shape[1])
            done = rows.stop % whole.shape[1]
            factor, pull, push, curvature = (part[:, rows] for part in terms)
            exposure = times(grams, factor)
            seen.counts[:, rows], seen.exposure[:, rows] = factor * mttkrp, exposure
            if self.step.positive:
                # Newton's step would only double an entry that is far too small.
                curvature = np.minimum(curvature, (push + exposure) / (factor + TINY))
            neg_gradient = mttkrp - exposure + pull - push
            target = neg_gradient + self.damping * (exposure + curvature * factor)
            grams = add_diagonals(grams * self.damping, curvature * self.damping)
            yield mode, target, grams


class Rescaling(Structure):
    """An update that refits the components' weights, and keeps their shapes."""

    def update(
        self,
        gram: np.ndarray,
        neg_gradient: np.ndarray,
        factor: np.ndarray,
        penalty_scales: np.ndarray,
    ) -> np.ndarray:
        grams = np.broadcast_to(gram, (factor.shape[1], *gram.shape[-2:]))
        products = np.einsum("ri,irs,si->rs", factor, grams, factor)
        units = 1 / (np.sqrt(products.diagonal())[:, None] + TINY)
        targets = (factor * neg_gradient).sum(axis=1) + products.sum(axis=1)
        cosines = products * units * units.T
        weights = NonNegative().solve(cosines[None], targets[:, None] * units) * units
        return factor * np.clip(weights, _KEPT, 1 / _KEPT)
