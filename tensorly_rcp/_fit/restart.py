"""Escape a local minimum by augmenting the model and pruning it again.

In a typical local minimum, several components fit what one could, and another component
of the data is missed. That one shows as a strong rank-one component of the residual. A
*restart* adds the residual's strongest components to the model, makes a few sweeps with
a strong ridge, prunes the model back to its rank, and solves again from there.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from .._backend import to_host
from .._linalg import TINY, Factors, join
from .._operands.base import EXPENSIVE
from .._solvers import algebraic, components, stopping
from .._solvers.constraints.feasibility import feasible
from .._solvers.loop import Iterate, Monitor, Run, Schedule, iterate
from . import policy
from .solver import LeastSquaresSolver


class ResidualTest(NamedTuple):
    #: The strongest rank-one components of the residual.
    components: Factors
    #: The energy of the strongest, over the most that white noise would give it.
    noise_ratio: float = 0.0
    #: Above 1 if a restart is worth trying: if the strongest has more energy than the
    #: deletion of a model component would lose, stands out from the others that were
    #: found, or holds a large fraction of the residual.
    predicted_gain: float = 0.0
    #: The energy of the strongest, over that of the model's weakest component.
    ratio_to_weakest: float = 0.0


def examine_residual(solver: LeastSquaresSolver, run: Run) -> ResidualTest:
    """Test whether the residual holds a component that the model has missed."""
    best, strategy, rank = run.best, solver.strategy, solver.options.rank
    if best.penalized < solver.options.exact_error:
        return ResidualTest([])
    extra, energies = strategy.missing_components(best.factors, policy.EXTRA_COMPONENTS)
    energy, operand = float(energies.max()), strategy.sweep.operand
    fraction = (operand.relative(energy * operand.mean_weight) / best.penalized) ** 2
    if fraction < operand.detection_floor and operand.cost(rank) >= EXPENSIVE:
        return ResidualTest([])
    noise_ratio = fraction / _by_chance(solver)
    exchange = float(energy / (components.deletion_costs(best.factors).min() + TINY))
    contrast = float(energy / (energies.min() * policy.CONTRAST + TINY))
    # Neither contrast nor an exchange for noise makes it certain that a restart gains.
    gain = min(max(exchange, contrast), policy.CERTAIN_GAIN)
    gain = max(gain, exchange * (noise_ratio > policy.MOSTLY_NOISE))
    gain = max(gain, fraction * rank / policy.RESIDUAL_FRACTION)
    weakest = float(to_host(best.energies).min())
    return ResidualTest(extra, noise_ratio, gain, energy / (weakest + TINY))


def _by_chance(solver: LeastSquaresSolver) -> float:
    """The largest fraction of the energy of white noise that one component can fit."""
    # White noise of unit variance has a spectral norm of at most about Σ √Iₙ.
    shape = solver.strategy.data.shape
    return solver.dof_ratio * sum(map(math.sqrt, shape)) ** 2 / sum(shape)


def restarted(
    solver: LeastSquaresSolver, run: Run, limit: int, screened: bool
) -> tuple[Run, ResidualTest]:
    """Restart until the residual shows no missed component, or restarts stop gaining.

    A run that was `screened` from many starts is restarted only if a gain is certain.
    """
    test, failures, first = examine_residual(solver, run), 0, run
    # Trials are compared by their objectives, so their factors need not converge.
    quick = replace(solver, converges_factors=False)
    for _ in range(policy.MOST_RESTARTS):
        likely = test.predicted_gain > 1 and not screened
        tries = likely + (test.predicted_gain > policy.CERTAIN_GAIN)
        if test.noise_ratio < 1 or failures >= tries:
            break
        augmented = join(run.best.factors, algebraic.balanced(test.components))
        start = pruned_to_rank(solver, augmented, policy.MORE_EFFORT**failures)
        trial = _trial(quick, start, limit, solver.objective(run))
        gain = (solver.objective(run) - solver.objective(trial)) / run.best.penalized
        in_swamp = run.stop_reason == trial.stop_reason == "n_iter_max"
        run, failures = trial if gain > 0 else run, failures + 1
        if in_swamp and limit > policy.PRELIMINARY_SWEEPS:
            # Further restarts would only add sweeps beyond n_iter_max.
            break
        if gain > min(policy.NEW_SOLUTION, solver.significant_gain):
            test, failures = examine_residual(solver, run), 0
    if run is not first and run.stop_reason == "tol" and not solver.stop(run):
        # Resume the winning trial, so that its factors converge too.
        run.stop_reason = "n_iter_max"
        (run,) = solver.advance([run], limit)
    return run if run is first else revived(solver, run, limit), test


def _trial(solver: LeastSquaresSolver, start: Factors, limit: int, best: float) -> Run:
    """A run that is given up once it gains too slowly to reach the objective `best`."""
    run, span = Run(Iterate(start), start), policy.RESTART_SWEEPS

    def is_hopeless(model: Iterate) -> bool:
        reach = policy.TRIAL_REACH * sum(run.gains[-span:]) * model.penalized
        return len(run.gains) >= span and solver.objective(run) - reach > best

    return solver.advance([run], limit, is_hopeless)[0]


def revived(
    solver: LeastSquaresSolver, run: Run, limit: int, monitor: Monitor | None = None
) -> Run:
    """Replace vanished components by the residual's strongest, and continue the run.

    While the error is still large, the ridge and the prior take a weak component for
    noise and remove it. No sweep brings it back once the others have been fitted. A
    component has vanished too if it duplicates another, so that deleting it loses no
    more than noise.
    """
    options, operand = solver.options, solver.strategy.sweep.operand
    for _ in range(options.rank * options.restarts):
        best = run.best
        if run.stop_reason != "tol" or len(run.errors) >= limit:
            break
        residual = best.error**2 * operand.energy / operand.mean_weight
        least = _by_chance(solver) * residual
        vanished = int((components.deletion_costs(best.factors) < least).sum())
        if not vanished:
            break
        test = examine_residual(solver, run)
        if test.noise_ratio < policy.LIKE_NOISE:
            break
        extra = feasible(algebraic.balanced(test.components), options.constraints)
        count = min(vanished, len(extra[0]))
        start = [factor[:count] for factor in extra]
        if count < options.rank:
            kept = components.prune(best.factors, options.rank - count)
            start = join(feasible(kept, options.constraints), start)
        trial = Run(Iterate(start), run.start, start, run.errors[:], [], run.turns[:])
        (trial,) = solver.advance([trial], limit, monitor)
        gain = (solver.objective(run) - solver.objective(trial)) / best.penalized
        run = trial if gain > 0 or trial.stop_reason == "callback" else run
        if gain < solver.significant_gain:
            break
    return run


def pruned_to_rank(
    solver: LeastSquaresSolver, factors: Factors, effort: int = 1
) -> Factors:
    """Shrink redundant components with a strong ridge, and prune to the rank."""
    factors = ridge_sweeps(solver, factors, effort * policy.RESTART_SWEEPS, effort)
    factors = components.prune(factors, solver.options.rank)
    return feasible(factors, solver.options.constraints)


def ridge_sweeps(
    solver: LeastSquaresSolver, factors: Factors, sweeps: int, effort: int = 1
) -> Factors:
    """The factors after so many sweeps with a strong ridge, which `effort` scales."""
    run = Run(Iterate(feasible(factors, solver.options.constraints)))
    schedule = Schedule(effort * policy.RESTART_RIDGE * solver.strength)
    # A learned prior is left out: it would remove any component that the ridge shrinks.
    iterate(solver.strategy.sweep.plain, run, sweeps, stopping.never, None, schedule)
    return run.best.factors
