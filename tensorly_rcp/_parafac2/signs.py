"""The signs of the scores, which ALS seldom changes.

Negating all scores of a slice changes nothing, since Pₖ takes the sign. Negating only
some changes the fit as far as the profiles are correlated, and a wrong choice is a
local minimum. But where they are not correlated, other signs would merely fit noise. So
the scores of a slice have one sign unless the data clearly asks for more.
"""

import numpy as np

from .._linalg import Factors, gram, inner, unit_rows
from .core import Core
from .starts import cross_products, likely_signs, sign


def usual_direction(a: np.ndarray) -> np.ndarray:
    """The vector, as a column, to which most slices' scores are nearest."""
    units = unit_rows(a)
    vector = np.linalg.eigh(gram(units))[1][:, -1:]
    return vector * sign((vector * units).sum())


def are_mixed(a: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """For each slice, whether only some of its scores have the `usual` sign."""
    aligned = a * usual
    return (aligned.min(0) < 0) & (aligned.max(0) > 0)


def best(core: Core, factors: Factors, usual: np.ndarray, penalty: float) -> np.ndarray:
    """The factor A with the best signs for each slice, given the `usual_direction`.

    Mixed signs must lower a slice's squared error by more than `penalty`.
    """
    a, h, c = factors
    products, model = gram(core.lower(c) @ core.slices.mT), gram(h) * gram(c)
    rounding = 1e-7 * inner(core.slices, core.slices)

    def cost(scores: np.ndarray) -> np.ndarray:
        """The squared error less ‖Tₖ‖², and the penalty if the signs are mixed."""
        scaled = scores.T[:, :, None] * h
        squared = (scores * (model @ scores)).sum(0)
        squared -= 2 * _nuclear_norms(scaled.mT @ products @ scaled)
        return squared + (penalty + 2 * rounding) * are_mixed(scores, usual)

    def better(scores: np.ndarray, costs: np.ndarray, trial: np.ndarray) -> tuple:
        new = cost(trial)
        wins = new < costs - rounding
        return np.where(wins, trial, scores), np.where(wins, new, costs)

    likely = likely_signs(cross_products(core, c), gram(h))
    scores, costs = better(a, cost(a), abs(a) * sign(usual))
    scores, costs = better(scores, costs, abs(a) * likely)
    for flip in 1 - 2 * np.eye(len(a)):
        scores, costs = better(scores, costs, scores * flip[:, None])
    return scores


def _nuclear_norms(grams: np.ndarray) -> np.ndarray:
    """The sum of the singular values of each B, given BᵀB."""
    return np.sqrt(abs(np.linalg.eigvalsh(grams))).sum(-1)
