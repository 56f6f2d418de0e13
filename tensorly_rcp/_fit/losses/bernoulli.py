"""The Bernoulli loss, for yes-or-no data: minimize 2 Σ w (log(1 + exp(x̂)) − x x̂).

Distribution: Bernoulli with the probability 1 / (1 + exp(−x̂)); w is the entry's weight.
Link: the logit, so the model holds log-odds, and its factors have either sign. Domain:
x is 0 or 1. Where a model can separate the ones from the zeros, maximum likelihood
would diverge. So by default the fit learns a ridge.
"""

import math
from dataclasses import dataclass

import tensorly as tl

from ..._backend import Array, traceable
from ..._linalg import Factors
from ..._operands.base import Operand
from ..._operands.entrywise import EntryBatch, changed
from ..._solvers.descent import Prior
from ..._solvers.gaussian import KnownGaussian, LearnedGaussian, Ridge
from ..options import Options
from .base import Fitted
from .deviance import Deviance
from .problem import Problem

# Beyond these log-odds, a probability is 0 or 1 for every purpose.
_CERTAIN = 30.0


class Bernoulli(Deviance):
    name = "bernoulli"
    domain = (
        "0 or 1",
        "other entries",
        'tensor > 0, or loss="poisson" for counts or "squared"',
    )

    def outside(self, x: Array) -> Array:
        return (x != 0) & (x != 1)

    def link(self, mean: float) -> float:
        least = math.exp(-_CERTAIN)
        return math.log((mean + least) / (1 - mean + least))

    def mean(self, m: Array) -> Array:
        return 1 / (1 + _odds_against(m))

    def deviance(self, x: Array, m: Array, dispersion: float) -> Array:
        size = abs(m)
        return tl.log(1 + tl.exp(-size)) + (size / 2 + (0.5 - x) * m)

    def working(self, x: Array, m: Array, dispersion: float) -> tuple[Array, Array]:
        odds = _odds_against(m)
        probability = 1 / (1 + odds)
        weights = probability * probability * odds
        return weights, m + (x - probability) / weights

    def random_start(self, problem: Problem, options: Options) -> Factors:
        """Small random components, of which the first also has the mean log-odds."""
        shape, level = problem.data.shape, problem.constant[0][0, 0]
        size = 0.5 * options.rank ** (-0.5 / len(shape))
        factors = [size * options.rng.standard_normal((options.rank, n)) for n in shape]
        for factor in factors:
            factor[0] += min(abs(level), 10) ** (1 / len(shape))
        factors[0][0] *= math.copysign(1, level)
        return factors

    def prior(self, problem: Problem, options: Options) -> Prior:
        if options.l2_reg:
            return Ridge(options.free_modes, options.l2_reg)
        if not (options.stabilize and options.free_modes):
            return Prior()
        typical = problem.facts.typical
        return LearnedGaussian(options.free_modes, typical, problem.weight / typical)

    def scores_prior(
        self, problem: Problem, mode: int, model: Factors, noise: float
    ) -> Prior:
        return KnownGaussian.of(mode, model[mode], noise**2)

    def complete_surrogate(self, fitted: Fitted, factors: Factors) -> Operand:
        return changed(fitted.data, _LogOdds(), factors).imputed(factors)


def _odds_against(m: Array) -> Array:
    return tl.exp(-tl.clip(m, -_CERTAIN, _CERTAIN))


@traceable
@dataclass(frozen=True)
class _LogOdds:
    """The working response under the largest curvature, ¼, which keeps it bounded."""

    def __call__(self, batch: EntryBatch) -> Array:
        return batch.model + 4 * (batch.values - 1 / (1 + _odds_against(batch.model)))
