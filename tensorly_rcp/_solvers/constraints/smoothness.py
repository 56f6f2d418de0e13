"""A penalty on the squared steps between neighbouring entries."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from .base import Penalty, Structure

_MOST_ROUNDS = 30


@dataclass(frozen=True)
class Smoothness(Penalty):
    #: The shape that the vectors must have as well.
    within: Structure | None = None

    keyword = "smoothness"

    def rates(self, units: np.ndarray, energies: np.ndarray) -> np.ndarray:
        return self.value * (abs(np.diff(units)) ** 2).sum(axis=1)

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        return self.within.nearest(factor) if self.within else self.clip(factor)

    def project(
        self, target: np.ndarray, weights: np.ndarray, current: np.ndarray
    ) -> np.ndarray:
        smooth = self._solve(weights, weights * target)
        if not (self.within or self.non_negative):
            return smooth
        shape = self.within or Structure(non_negative=True)
        # With these weights, the distance to a gradient step bounds the objective.
        bound = weights + 4 * self.value

        def allowed(x: np.ndarray) -> np.ndarray:
            return shape.project(x, bound, x)

        def cost(x: np.ndarray) -> float:
            return weights @ (x - target) ** 2 + self.value * (np.diff(x) ** 2).sum()

        best = min(allowed(smooth), allowed(current), key=cost)
        for _ in range(_MOST_ROUNDS):
            # The gradient step finds which entries are tied; the solve does the rest.
            bend = np.diff(np.diff(best), prepend=0, append=0)
            step = allowed(
                best + (weights * (target - best) + self.value * bend) / bound
            )
            solved = self._with_ties(step, target, weights)
            trial = min(step, allowed(solved), key=cost)
            if cost(trial) >= cost(best) * (1 - 1e-9):
                return min(trial, best, key=cost)
            best = trial
        return best

    def _with_ties(
        self, pattern: np.ndarray, target: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The best vector that is level, and held at zero, where `pattern` is."""
        begins = np.diff(pattern, prepend=np.nan) != 0
        first = np.flatnonzero(begins)
        masses, sums = np.add.reduceat([weights, weights * target], first, axis=1)
        free = pattern[first] > 0 if self.non_negative else None
        return self._solve(masses, sums, free)[begins.cumsum() - 1]

    def _solve(
        self, masses: np.ndarray, sums: np.ndarray, free: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve (diag(masses) + value · DᵀD) x = sums, with x = 0 where not `free`."""
        links = np.full(len(sums) - 1, -self.value, sums.dtype)
        diagonal = masses + 2 * self.value
        diagonal[0] -= self.value
        diagonal[-1] -= self.value
        if free is not None:
            sums, links = sums * free, links * (free[1:] & free[:-1])
        if len(sums) == 1:
            return sums / masses
        *_, solution, failed = get_lapack_funcs("ptsv", [sums])(diagonal, links, sums)
        # The masses were lost in rounding, so the penalty leaves only a constant.
        return np.full_like(sums, sums.sum() / masses.sum()) if failed else solution
