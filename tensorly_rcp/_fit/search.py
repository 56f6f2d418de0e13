"""Solve from a start, repair what the residual says is missing, and settle."""

from collections.abc import Iterator

import numpy as np

from .._linalg import Factors
from .._solvers.loop import Run
from . import policy
from .assembly import to_cp
from .firmness import settled
from .judge import Judge
from .refinement import reserved_iterations, watcher
from .repair import repaired


def search(judge: Judge, rng: np.random.Generator) -> tuple[Judge, list[Run]]:
    """Return the final judge and, in its route's coordinates, runs, the best first."""
    options, starts = judge.options, judge.route.starts(rng)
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


def _raced(judge: Judge, starts: Iterator[Factors], limit: int) -> Run:
    """Run the contending starts briefly, and finish the best.

    One more contends if the first lands among diverging terms.
    """
    heat = min(policy.PLAIN_SWEEPS, limit)
    runs = [judge.solve(next(starts), heat) for _ in range(judge.route.contenders)]
    if runs[0].best.cancellation > policy.HIGH_CANCELLATION:
        runs.append(judge.solve(next(starts), heat))
    return judge.advance(min(runs, key=judge.objective), limit)


def _watched(judge: Judge, start: Factors, limit: int) -> Run:
    route, options = judge.route, judge.options
    if options.callback is not None:
        sweep = route.on_data if options.start else route.solver
        cp = to_cp(route.lift(start), options, route.data)
        options.callback(cp, sweep.measure(start).error)
    return judge.solve(
        start, limit * bool(options.free_modes), watcher(route, route.lift)
    )
