"""The gamma loss, for positive data with a constant relative noise.

Distribution: gamma with the mean x̂ and the variance φ x̂², where φ is the squared
coefficient of variation. Link: the identity. Domain: x > 0, and non-negative factors.
The deviance, 2 Σ w (x / x̂ − 1 − log(x / x̂)), is the Itakura-Saito divergence. It does
not depend on φ, which is estimated afterwards.
"""

import numpy as np
import tensorly as tl

from ..._backend import Array
from ..._linalg import TINY, Factors
from ..._solvers.gamma import shape_for
from .positive import LEAST_RATIO, Positive
from .problem import Problem


class Gamma(Positive):
    name, degree, has_scale = "gamma", 0, True
    domain = (
        "positive values",
        "zero or negative entries",
        'loss="negative_binomial" for counts, "poisson" for rates or "squared"',
    )

    def outside(self, x: Array) -> Array:
        return x <= 0

    def deviance(self, x: Array, m: Array, dispersion: float) -> Array:
        ratio = x / m + LEAST_RATIO
        return ratio - 1 - tl.log(ratio)

    def variance(self, m: Array, dispersion: float) -> Array:
        return m * m

    def dispersion(self, problem: Problem, factors: Factors, used: float) -> float:
        facts, deviance = problem.facts, problem.likelihood.misfit(factors).deviance
        gap = deviance / (2 * facts.typical * facts.observed * (1 - used))
        return float(1 / shape_for(np.array(gap + TINY)))
