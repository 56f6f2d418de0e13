"""The smoothness penalty λ Σᵣ ‖D aᵣ‖², where D takes first differences.

Its proximal operator is a tridiagonal solve. Together with non-negativity or a shape
constraint, it alternates projected gradient steps with solves on the active set.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from .base import Penalty, Structure

_MOST_ITERATIONS = 30


@dataclass(frozen=True)
class Smoothness(Penalty):
    #: A shape constraint that the vectors must also satisfy.
    within: Structure | None = None

    keyword = "smoothness"

    @property
    def fixes_signs(self) -> bool:
        return self.non_negative or self.within is not None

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
        # With these weights, the distance to a gradient step majorizes the objective.
        majorizer = weights + 4 * self.value

        def allowed(x: np.ndarray) -> np.ndarray:
            return shape.project(x, majorizer, x)

        def cost(x: np.ndarray) -> float:
            return weights @ (x - target) ** 2 + self.value * (np.diff(x) ** 2).sum()

        best = min(allowed(smooth), allowed(current), key=cost)
        for _ in range(_MOST_ITERATIONS):
            # The gradient step finds the active set, and the solve is exact on it.
            curvature = np.diff(np.diff(best), prepend=0, append=0)
            step = allowed(
                best + (weights * (target - best) + self.value * curvature) / majorizer
            )
            solved = self._on_active_set(step, target, weights)
            trial = min(step, allowed(solved), key=cost)
            if cost(trial) >= cost(best) * (1 - 1e-9):
                return min(trial, best, key=cost)
            best = trial
        return best

    def _on_active_set(
        self, pattern: np.ndarray, target: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The best vector with the same constant runs and zeros as `pattern`."""
        begins = np.diff(pattern, prepend=np.nan) != 0
        first = np.flatnonzero(begins)
        pooled, sums = np.add.reduceat([weights, weights * target], first, axis=1)
        free = pattern[first] > 0 if self.non_negative else None
        return self._solve(pooled, sums, free)[begins.cumsum() - 1]

    def _solve(
        self, weights: np.ndarray, sums: np.ndarray, free: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve (diag(weights) + λ DᵀD) x = sums, with x = 0 where not `free`."""
        off_diagonal = np.full(len(sums) - 1, -self.value, sums.dtype)
        diagonal = weights + 2 * self.value
        diagonal[0] -= self.value
        diagonal[-1] -= self.value
        if free is not None:
            sums, off_diagonal = sums * free, off_diagonal * (free[1:] & free[:-1])
        if len(sums) == 1:
            return sums / weights
        *_, solution, failed = get_lapack_funcs("ptsv", [sums])(
            diagonal, off_diagonal, sums
        )
        # The weights were lost in rounding, so the penalty allows only a constant.
        return np.full_like(sums, sums.sum() / weights.sum()) if failed else solution
