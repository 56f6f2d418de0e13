"""Impute missing entries again, as the model improves.

A strategy that imputes begins with the mean. Its tensor then holds the error of that
model as noise, which hides weak components and moves the minimum. So it is imputed
again from a preliminary fit before the search, and from the solution after it.
"""

import math
from dataclasses import replace

import numpy as np

from .._linalg import TINY, Factors
from .._operands.observed.weighted import exact_cost
from .._solvers.loop import Run
from . import policy
from .host import adopt_factors, adopt_run, on_host_if_small
from .restart import revived
from .solver import LeastSquaresSolver
from .starts import preliminary_fit
from .strategies.base import Strategy


def before_search(strategy: Strategy, rng: np.random.Generator) -> Strategy:
    """Impute from preliminary fits, until they leave little noise of their own.

    That diverges if a component can rest on a few entries, since their residuals are
    scaled up. The search then runs on the observed entries alone.
    """
    last_error = last_fraction = math.inf
    for _ in range(policy.MOST_IMPUTATIONS * bool(strategy.imputation)):
        model = preliminary_fit(strategy, policy.IMPUTING_SWEEPS, rng)
        error, fraction = _error_and_noise(strategy, model)
        if fraction < _tolerance(strategy):
            break
        growing = fraction > max(last_fraction, policy.IMPUTATION_NOISE)
        if growing and error > last_error / 2:
            return strategy.without_imputation()
        strategy = strategy.imputed_from(model)
        assert strategy.imputation
        if strategy.imputation.noise_gain < _tolerance(strategy):
            # So few entries are imputed that even a rough model serves.
            break
        last_error, last_fraction = error, fraction
    return strategy


def after_search(
    solver: LeastSquaresSolver, run: Run, limit: int
) -> tuple[LeastSquaresSolver, Run]:
    """Alternate imputation and sweeps, up to `limit` sweeps in all."""
    last_error = math.inf
    for _ in range(policy.MOST_IMPUTATIONS * bool(solver.strategy.imputation)):
        if run.stop_reason != "tol":
            break
        strategy = solver.strategy
        model = strategy.lift(run.best.factors)
        error, fraction = _error_and_noise(strategy, model)
        if not (fraction > _tolerance(strategy) and error < last_error):
            break
        solver = replace(solver, strategy=strategy.imputed_from(model))
        run = _continued(solver, run, solver.strategy.lower(model), limit)
        last_error = error
    return solver, run


def has_misled(strategy: Strategy, refined: Run) -> bool:
    """Whether refinement had to go so far that the search may have missed the minimum.

    Imputation can lock in a wrong model, whose components fit what they imputed.
    """
    options = strategy.options
    if not (strategy.imputation and options.restarts) or options.callback:
        return False
    # The first sweep only corrects the compression.
    far = sum(refined.gains[1:]) > policy.MISLED
    long = options.n_iter_max > policy.PRELIMINARY_SWEEPS
    in_swamp = long and refined.stop_reason == "n_iter_max"
    return (far or in_swamp) and refined.best.error**2 > options.exact_error


def _tolerance(strategy: Strategy) -> float:
    """The more sweeps refinement may spend on the factors, the more imputing saves."""
    data, rank = strategy.data, strategy.options.rank
    sweeps = policy.sweep_budget(exact_cost(data, rank), data.shape, rank)
    return policy.IMPUTATION_NOISE / (1 + sweeps)


def _error_and_noise(strategy: Strategy, model: Factors) -> tuple[float, float]:
    """A model's distance from the imputed tensor, and the fraction of its square that
    imputing from this model would remove."""
    assert strategy.imputation
    (earlier, noise_gain), operand = strategy.imputation, strategy.sweep.operand
    before, after = (operand.residual(strategy.lower(m)) for m in (earlier, model))
    rounding = strategy.options.exact_error**2 * operand.energy + TINY
    return math.sqrt(after), noise_gain * (before - after) / (after + rounding)


def _continued(solver: LeastSquaresSolver, run: Run, start: Factors, limit: int) -> Run:
    like = solver.strategy.data.like
    with on_host_if_small(solver.strategy) as local:
        start = adopt_factors(start, local.sweep.operand.like)
        best = local.sweep.measure(start)._replace(posterior=run.best.posterior)
        more = Run(best, start, start, run.errors[:], strength=run.strength)
        solver = replace(solver, strategy=local)
        more = revived(solver, solver.advance([more], limit)[0], limit)
    return adopt_run(more, like)
