"""Adapt the ridge if the best solution is degenerate in spite of it.

In a degenerate solution, large components nearly cancel each other (de Silva and Lim,
2008). `cancellation`, the sum of the components' energies over the model's energy,
measures that. If the data really consists of such components, the ridge only biases
them, and is dropped. Otherwise it is made stronger, if that adds little error.
"""

from dataclasses import replace

from .._solvers.loop import Run
from . import policy
from .restart import ResidualTest, examine_residual
from .solver import LeastSquaresSolver


def adapt_ridge(
    solver: LeastSquaresSolver, run: Run, test: ResidualTest, limit: int
) -> tuple[LeastSquaresSolver, Run]:
    """The solver whose ridge suits the data, and its solution."""
    if not run.strength or run.best.cancellation <= policy.TARGET_CANCELLATION:
        return solver, run
    mostly_noise = test.noise_ratio < policy.MOSTLY_NOISE
    if mostly_noise and not solver.strategy.data.has_missing:
        # If the data's own components cancel, a fit without a ridge leaves only noise.
        unregularized = replace(solver, ridge_multiplier=0.0)
        if trial := _fit_to_noise_level(unregularized, run, limit):
            return unregularized, trial
    error, allowed = run.best.penalized, policy.STRONGER_RIDGE_COST
    stronger = replace(solver, ridge_multiplier=policy.STRONGER_RIDGE)
    trial = stronger.solve(run.best.factors, min(policy.RESTART_SWEEPS, limit))
    # The first sweeps show most of the error that the stronger ridge will add.
    if trial.best.penalized <= error * (1 + 2 * allowed):
        (trial,) = stronger.advance([trial], limit)
    if mostly_noise:
        # The model already describes the data, so its error may not rise significantly.
        allowed = min(allowed, solver.significant_gain)
    accepted = trial.best.penalized <= error * (1 + allowed)
    return (stronger, trial) if accepted else (solver, run)


def _fit_to_noise_level(solver: LeastSquaresSolver, run: Run, limit: int) -> Run | None:
    """A significantly better run whose residual is noise, if one can be reached.

    Components that cancel converge slowly, so the run is resumed while it still gains.
    """
    first, ratio = run.best.penalized, 1 - solver.significant_gain
    for _ in range(policy.MOST_RESTARTS):
        before, run = run, solver.solve(run.best.factors, limit)
        better = run.best.penalized < ratio * first
        if better and examine_residual(solver, run).noise_ratio < 1:
            return run
        if run.best.penalized >= ratio * before.best.penalized:
            break
    return None
