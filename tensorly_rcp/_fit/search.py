"""The search for the best least-squares solution on a strategy's tensor.

By default that tensor is the core, and the search has three steps:

1. Take as many of the strategy's starts as the budget allows.
2. Screen them, and run the best to convergence (`multistart.py`).
3. Restart that run while its residual shows a missing component (`restart.py`).
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg import Factors
from .._solvers.constraints import Constraints, penalized, signs_only
from .._solvers.constraints.feasibility import feasible
from .._solvers.loop import Iterate, Run
from . import imputation, policy
from .assembly import interrupts
from .host import adopt_run, on_host_if_small
from .multistart import multistart
from .refinement import reserved_iterations
from .restart import examine_residual, restarted, revived
from .solver import LeastSquaresSolver, callback_monitor
from .starts import better_start, starts, variations
from .strategies.base import Strategy


class SearchResult(NamedTuple):
    #: The solver, whose strategy may have been imputed again.
    solver: LeastSquaresSolver
    #: The finished runs in the strategy's coordinates, the best first.
    runs: list[Run]
    n_starts: int


def search(strategy: Strategy, rng: np.random.Generator) -> SearchResult:
    strategy, options = imputation.before_search(strategy, rng), strategy.options
    solver = LeastSquaresSolver(strategy)
    limit = options.n_iter_max - reserved_iterations(strategy)
    if options.callback is not None and not options.searches:
        run = _solve_with_callback(solver, next(_starts(solver, rng)), limit)
        return SearchResult(solver, [run], 1)
    with on_host_if_small(strategy) as local:
        solver, runs, count = _search(replace(solver, strategy=local), rng, limit)
    solver = replace(solver, strategy=strategy)
    runs = [adopt_run(run, strategy.data.like) for run in runs]
    if options.callback is not None:
        # The callback sees one run from beginning to end, so the best is repeated.
        runs[0] = _solve_with_callback(solver, runs[0].start, limit)
    return SearchResult(solver, runs, count)


def _search(
    solver: LeastSquaresSolver, rng: np.random.Generator, limit: int
) -> SearchResult:
    options, untried = solver.options, _starts(solver, rng)
    if not options.searches:
        run = solver.solve(next(untried), limit * bool(options.free_modes))
        return SearchResult(solver, [revived(solver, run, limit)], 1)
    fresh = (Run(Iterate(start), start) for start in untried)
    first = next(fresh)
    count = _count_starts(solver, first, limit)
    tried = [first, *itertools.islice(fresh, count - 1)]
    runs = multistart(solver, tried, limit, options.finalists)
    if _needs_more_starts(solver, tried):
        ample = policy.SWEEPS_PER_START * policy.MOST_STARTS
        most = options.count_starts(ample, solver.strategy.sweep.operand.shape)
        varied = variations(runs[0].best.factors, untried, rng)
        tried += (
            Run(Iterate(start), start) for start in itertools.islice(varied, most)
        )
        count, slowly = len(tried), policy.SLOW_SCREENING
        runs = multistart(solver, tried, limit, options.finalists, screening=slowly)
    runs = [revived(solver, run, limit) for run in runs]
    if options.start and not options.n_starts:
        # The run from the caller's start is kept unless another is clearly better.
        if solver.objective(runs[0]) >= _to_beat(solver, first):
            runs = solver.advance([first], limit)
    elif options.restarts:
        many = count > policy.FEW_STARTS
        pairs = [restarted(solver, run, limit, many) for run in runs]
        pairs.sort(key=lambda pair: solver.objective(pair[0]))
        runs = [run for run, _ in pairs]
        test = pairs[0][1]
        if solver.strategy.starts_from_estimate and test.noise_ratio > 1:
            runs[0] = _started_again(solver, runs[0], limit, rng)
    return SearchResult(solver, runs, count)


def _to_beat(solver: LeastSquaresSolver, run: Run) -> float:
    """The objective below which another run is clearly better than this one."""
    return (1 - solver.significant_gain) * solver.objective(run)


def _started_again(
    solver: LeastSquaresSolver, run: Run, limit: int, rng: np.random.Generator
) -> Run:
    """Solve again while the estimate from the solution gives a better start."""
    for _ in range(policy.MOST_IMPUTATIONS):
        start = better_start(solver.strategy, run.best.factors, rng)
        if start is None:
            break
        trial = solver.solve(feasible(start, solver.options.constraints), limit)
        if solver.objective(trial) > _to_beat(solver, run):
            break
        run = trial
    return run


def _count_starts(solver: LeastSquaresSolver, first: Run, limit: int) -> int:
    """As many as the budget allows, or one if the first run soon leaves only noise."""
    options = solver.options
    count = options.count_starts(solver.budget, solver.strategy.sweep.operand.shape)
    if options.n_starts:
        return count
    if options.structured:
        # Each of these starts is a fit itself, and they cannot be computed together.
        count = policy.FEW_STARTS if options.fixed_modes or not options.start else 2
    if count > 1:
        solver.advance([first], min(policy.SCREENING.sweeps[0], limit))
        test = examine_residual(solver, first)
        # A structured start is a finished fit already, so it gets no allowance.
        only_noise = test.noise_ratio < (1 if options.structured else policy.LIKE_NOISE)
        if only_noise and test.ratio_to_weakest < policy.WEAKEST_RATIO:
            return 2 if options.compares_starts else 1
    return count


def _needs_more_starts(solver: LeastSquaresSolver, runs: list[Run]) -> bool:
    """Whether a cheap fit with gaps has leading runs in different minima."""
    leaders = len(runs) // policy.SCREENING.divisor
    if solver.options.n_starts or leaders < 2 or not solver.strategy.data.has_missing:
        return False
    objectives = sorted(map(solver.objective, runs))
    return objectives[leaders - 1] > (1 + solver.significant_gain) * objectives[0]


def _starts(solver: LeastSquaresSolver, rng: np.random.Generator) -> Iterator[Factors]:
    """The strategy's starts or, under a structured constraint, fits of a relaxation.

    Such a constraint (unimodality or sparsity, for example) fixes a peak or a pattern
    of zeros. If that is imposed on a poor start, it rarely moves again.
    """
    strategy, options = solver.strategy, solver.options
    if not options.structured:
        yield from starts(strategy, rng)
        return
    limit = min(options.n_iter_max, policy.PRELIMINARY_SWEEPS)

    def solver_under(constraints: Constraints) -> LeastSquaresSolver:
        return LeastSquaresSolver(
            strategy.with_options(
                constraints=constraints, tol=None, verbose=False, n_iter_max=limit
            )
        )

    def constrained(solver: LeastSquaresSolver, run: Run) -> Factors:
        factors = solver.strategy.lift(run.best.factors)
        return feasible(factors, options.constraints, options.fixed_modes)

    if given := strategy.given_start():
        yield given
    relaxed = solver_under(signs_only(options.constraints))
    for run in _search(relaxed, rng, limit).runs:
        yield constrained(relaxed, run)
    # Where that fit is not unique, as for a matrix, a penalty selects a sparse one.
    relaxed = solver_under(penalized(options.constraints))
    for start in relaxed.strategy.with_options(init="random").starts(rng):
        yield constrained(relaxed, relaxed.solve(start, limit))


def _solve_with_callback(solver: LeastSquaresSolver, start: Factors, limit: int) -> Run:
    """One run, whose start and iterates are shown to the caller's callback."""
    strategy, options = solver.strategy, solver.options
    sweep = strategy.on_data if options.start else strategy.sweep
    interrupts(options, strategy.data, strategy.lift(start), sweep.measure(start).error)
    monitor = callback_monitor(options, strategy.data, strategy.lift)
    run = solver.solve(start, limit * bool(options.free_modes), monitor)
    return revived(solver, run, limit, monitor)
