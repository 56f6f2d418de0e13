"""The negative binomial loss, for overdispersed counts.

Distribution: negative binomial with the mean x̂ and the variance x̂ + α x̂². Link: the
identity. Domain: whole numbers x ≥ 0, and non-negative factors. The deviance is

    2 Σ w (x log(x / x̂) − (x + 1/α) log((1 + α x) / (1 + α x̂))).

α maximizes the likelihood, with Cox and Reid's (1987) adjustment for the fitted means.
"""

import math

import numpy as np
import tensorly as tl
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, xlogy

from ..._backend import Array
from ..._linalg import Factors
from .poisson import times_log_ratio
from .positive import Positive
from .problem import Problem

# At the lower end a typical count is Poisson to within this fraction of its variance.
_LEAST_EXCESS, _MOST = 1e-4, 1e6
# α is found to within this fraction.
_PRECISION = 0.02


class NegativeBinomial(Positive):
    name, parametric = "negative_binomial", True
    domain = (
        "counts",
        "negative or fractional entries",
        'loss="gamma" for positive data, "poisson" for rates or "squared"',
    )

    def outside(self, x: Array) -> Array:
        return (x < 0) | (x != x.round())

    def deviance(self, x: Array, m: Array, dispersion: float) -> Array:
        size = 1 / dispersion
        return times_log_ratio(x, m) - (x + size) * tl.log((x + size) / (m + size))

    def variance(self, m: Array, dispersion: float) -> Array:
        return m + dispersion * m * m

    def dispersion(self, problem: Problem, factors: Factors, used: float) -> float:
        return _profile(problem, factors, used)[0]

    def error_of(self, problem: Problem, factors: Factors) -> float:
        """The ratio of the likelihoods per entry, since α differs between models."""
        own, null = (_profile(problem, f, 0.0)[1] for f in (factors, problem.constant))
        weight = problem.facts.mean_weight * problem.data.size
        return math.exp(min((own - null) / weight, 700))


def _profile(problem: Problem, factors: Factors, used: float) -> tuple[float, float]:
    """The best α, and the negative log-likelihood there, up to a constant.

    `used` is the number of fitted parameters per observed entry.
    """
    x, weights = problem.facts.histogram

    def cost(log_alpha: float) -> float:
        size = math.exp(-log_alpha)
        logs = np.log1p(x / size)
        own = gammaln(x + size) - gammaln(size) - xlogy(x, size) - (x + size) * logs
        likelihood = problem.likelihood.at(dispersion=1 / size)
        deviance = likelihood.misfit(factors).deviance
        return deviance / 2 - float(weights @ (own + used / 2 * logs))

    typical = (weights @ x**2 + 1) / (weights @ x + 1)
    bounds = np.log([_LEAST_EXCESS / max(typical, 1), _MOST])
    if problem.dispersion:
        bounds = np.clip(math.log(problem.dispersion) + np.array([-2, 2]), *bounds)
    best = minimize_scalar(cost, bounds=bounds, options={"xatol": _PRECISION})
    return math.exp(best.x), best.fun
