"""Refinement: sweeps over the full tensor, from the solution that the core gave.

That solution is confined to the span of the compression's bases. A few sweeps on the
data recover most of the accuracy that this loses.
"""

import math
from dataclasses import replace

from .._compress.policy import SMALL
from .._operands.base import EXPENSIVE
from .._progress import progress
from .._solvers import stopping
from .._solvers.debiasing import debiased
from .._solvers.loop import Run, Stop
from . import imputation, policy
from .restart import revived
from .solver import LeastSquaresSolver, callback_monitor, with_progress
from .strategies.base import Strategy


def reserved_iterations(strategy: Strategy) -> int:
    """Automatic refinement counts towards n_iter_max, so the search leaves it one."""
    options = strategy.options
    automatic = options.n_refine is None and options.n_iter_max > 1
    return int(automatic and strategy.refiner().wanted)


def refine(solver: LeastSquaresSolver, run: Run) -> Run:
    """Lift a run to full-length factors, and continue it on the full tensor."""
    limit = solver.options.n_iter_max - reserved_iterations(solver.strategy)
    solver, run = imputation.after_search(solver, run, limit)
    strategy, options = solver.strategy, solver.options
    refiner = strategy.refiner()
    run = _lifted(strategy, run)
    limit = _sweep_limit(strategy, run, refiner.wanted)
    run.best = strategy.before_refinement(run.best, skipped=limit == 0)
    if limit == 0:
        return _finished(strategy, run)
    stop = _stop(solver, refiner.cost, limit)
    more, still = Run(run.best, strength=run.strength), stopping.factors_still(run)
    more.from_converged_core = still and _nearly_exact(strategy)
    more.from_moving_run = not still
    with progress(options.verbose, "refine") as tick:
        monitor = with_progress(tick, callback_monitor(options, strategy.data))
        advance, rules = options.method.advance, (stop, monitor, solver.schedule)
        if refiner.first:
            advance(refiner.first, [more], 1, *rules)
        (more,) = advance(refiner.step, [more], limit, *rules)
    more.best = refiner.step.precisely(more.best)
    # Using up an explicit n_refine is what the caller asked for, not a failure.
    cut_short = more.stop_reason == "n_iter_max" and options.n_refine is None
    overrides = cut_short or more.stop_reason == "callback"
    reason = more.stop_reason if overrides else run.stop_reason
    run = replace(more, errors=run.errors + more.errors, stop_reason=reason)
    if strategy.imputation and not options.callback:
        # A component that fitted imputed entries has now vanished.
        exact = replace(solver, strategy=strategy.without_imputation())
        run = revived(exact, run, options.n_iter_max)
    return _finished(strategy, run)


def debias_weights(strategy: Strategy, run: Run) -> Run:
    """After a penalty on the components' shapes, refit their weights by least squares.

    Such a penalty also shrinks the weights, which can add more error than it removes.
    """
    sweep = strategy.on_data
    penalties = sweep.rules.penalties.values()
    if not penalties or not run.errors or run.stop_reason == "callback":
        return run
    if sweep.ridge or any(penalty.shrinks_by_design for penalty in penalties):
        return run
    return replace(run, best=debiased(sweep, run.best))


def _nearly_exact(strategy: Strategy) -> bool:
    """Whether the search's minimum differs from the data's only by compression."""
    return strategy.exact or strategy.imputation is not None


def _lifted(strategy: Strategy, run: Run) -> Run:
    """The run with full-length factors and their error on the data."""
    best = strategy.sweep.precisely(run.best) if strategy.exact else run.best
    best = best._replace(factors=strategy.lift(best.factors))
    if not strategy.exact or best.error == math.inf:
        # A prior that was learned in the search need not be learned again.
        best = strategy.on_data.measure(best.factors)._replace(posterior=best.posterior)
    given = strategy.given_start()
    if given and run.errors and strategy.options.method.revisits:
        # A good start can be better than any model within the span of the bases.
        start = strategy.on_data.measure(given)
        best = min(
            best, start, key=lambda it: (it.objective(run.strength), it.penalized)
        )
    return replace(run, best=best)


def _sweep_limit(strategy: Strategy, run: Run, wanted: bool) -> int:
    options = strategy.options
    if run.stop_reason == "callback" or not options.free_modes:
        return 0
    if options.n_refine is not None:
        return options.n_refine
    exact = run.best.penalized < stopping.EXACT and options.tol != 0
    if exact or not wanted:
        return 0
    return options.n_iter_max - len(run.errors)


def _stop(solver: LeastSquaresSolver, cost: float, limit: int) -> Stop:
    """The rule that ends refinement, whose sweeps have this `cost`."""
    strategy, options = solver.strategy, solver.options
    # On large data, refining until the caller's tol is met would be too slow.
    small = strategy.data.stored <= SMALL
    tol_applies = options.tol == 0 or (options.tol is not None and small)
    if options.n_refine is not None or tol_applies:
        return solver.stop
    rate, expensive = policy.least_gain(cost), cost >= EXPENSIVE
    projected = strategy.exact or (expensive and _nearly_exact(strategy))
    stop = stopping.on_diminishing_return(rate, projected, expensive)
    budget = policy.sweep_budget(cost, strategy.data.shape, options.rank)
    return stopping.then_still(stop, min(budget, limit / 2))


def _finished(strategy: Strategy, run: Run) -> Run:
    run = debias_weights(strategy, _no_worse_than_start(strategy, run))
    return replace(run, best=strategy.fill_empty_rows(run.best))


def _no_worse_than_start(strategy: Strategy, run: Run) -> Run:
    """Keep the caller's start if it beats the ridge's fit and is not degenerate."""
    given = strategy.given_start()
    if given is None or not run.strength or run.stop_reason == "callback":
        return run
    start = strategy.on_data.measure(given)
    limit = max(policy.HIGH_CANCELLATION, run.best.cancellation)
    keep = start.cancellation <= limit and start.objective() < run.best.objective()
    return replace(run, best=start) if keep else run
