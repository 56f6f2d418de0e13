"""Solve from a start, repair what the residual says is missing, and settle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._linalg import Factors
from .._solvers.constraints import loosened
from .._solvers.constraints.feasibility import feasible
from .._solvers.loop import Run
from . import policy
from .assembly import interrupts
from .firmness import settled
from .judge import Judge
from .refinement import reserved_iterations, watcher
from .repair import repaired
from .starts import given_start


def search(judge: Judge, rng: np.random.Generator) -> tuple[Judge, list[Run]]:
    """Return the final judge and, in its route's coordinates, runs, the best first."""
    options, starts = judge.options, _starts(judge, rng)
    limit = options.n_iter_max - reserved_iterations(judge.route)
    if not options.searches:
        return judge, [_watched(judge, next(starts), limit)]
    if options.n_starts is None:
        runs = [_raced(judge, starts, limit)]
    else:
        runs = [judge.solve(next(starts), limit) for _ in range(options.n_starts)]
    if options.repairs:
        mended = [repaired(judge, run, limit) for run in runs]
        mended.sort(key=lambda pair: judge.objective(pair[0]))
        runs = [run for run, _ in mended]
        judge, runs[0] = settled(judge, *mended[0], limit)
    else:
        runs.sort(key=judge.objective)
    if options.callback is not None:
        # The callback follows one run from beginning to end, so the best is repeated.
        runs[0] = _watched(judge, runs[0].start, limit)
    return judge, runs


def _starts(judge: Judge, rng: np.random.Generator) -> Iterator[Factors]:
    """The route's starts, first fitted without any structure that is asked for.

    A peak or a pattern of zeros that is imposed on a poor start rarely moves again.
    """
    route, options = judge.route, judge.options
    if not any(held and held.structured for held in options.constraints):
        yield from route.starts(rng)
        return
    eased = replace(options, constraints=loosened(options.constraints), tol=None)
    loose = Judge(replace(route, options=replace(eased, verbose=False)))
    starts = loose.route.starts(rng)
    limit = min(options.n_iter_max, policy.ROUGH_SWEEPS)
    if given := given_start(route):
        next(starts)
        yield given
    for start in starts:
        run = loose.solve(start, limit)
        if options.searches and options.repairs:
            run = repaired(loose, run, limit)[0]
        factors = loose.route.lift(run.best.factors)
        yield feasible(factors, options.constraints, options.fixed_modes)


def _raced(judge: Judge, starts: Iterator[Factors], limit: int) -> Run:
    """Solve from each contending start, and keep the best.

    A lone start that lands among diverging terms gets a rival for its first sweeps.
    """
    count = judge.route.contenders
    heat = limit if count > 1 else min(policy.PLAIN_SWEEPS, limit)
    runs = [judge.solve(next(starts), heat) for _ in range(count)]
    if count == 1 and runs[0].best.cancellation > policy.HIGH_CANCELLATION:
        runs.append(judge.solve(next(starts), heat))
    return judge.advance(min(runs, key=judge.objective), limit)


def _watched(judge: Judge, start: Factors, limit: int) -> Run:
    route, options = judge.route, judge.options
    if options.callback is not None:
        sweep = route.on_data if options.start else route.solver
        interrupts(options, route.data, route.lift(start), sweep.measure(start).error)
    return judge.solve(
        start, limit * bool(options.free_modes), watcher(route, route.lift)
    )
