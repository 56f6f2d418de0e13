"""Solve from a start, repair what the residual says is missing, and settle."""

from collections.abc import Iterator

import numpy as np

from .._linalg import Factors
from .._progress import progress
from .._solvers.loop import Iterate, Run
from . import policy
from .assembly import to_cp
from .attempts import Attempt, continued, solved
from .firmness import settled
from .refinement import reserved_iterations, watcher
from .repair import diagnose, repair
from .routes.base import Route


def search(route: Route, rng: np.random.Generator) -> tuple[Route, list[Run]]:
    """Return the final route and, in its coordinates, a run per start, best first."""
    limit = route.options.n_iter_max - reserved_iterations(route)
    if not route.options.searches:
        return route, [_watched(route, next(route.starts(rng)), limit)]
    attempts = _attempts(route, rng, limit)
    route, attempts[0] = settled(route, attempts[0], rng, limit)
    runs = [attempt.run for attempt in attempts]
    if route.options.callback is not None:
        # The callback follows one run from beginning to end, so the best is repeated.
        runs[0] = _watched(route, attempts[0].start, limit)
    return route, runs


def _attempts(route: Route, rng: np.random.Generator, limit: int) -> list[Attempt]:
    starts, count = route.starts(rng), route.options.n_starts
    if count is None:
        attempts = [_raced(route, starts, limit)]
    else:
        attempts = [solved(route, next(starts), limit) for _ in range(count)]
    if route.options.repairs:
        attempts = [_repaired(route, attempt, starts, limit) for attempt in attempts]
    return sorted(attempts, key=lambda attempt: route.objective(attempt.run))


def _raced(route: Route, starts: Iterator[Factors], limit: int) -> Attempt:
    """Run one start briefly, then a second if it is in doubt, and finish the better.

    Any is if it lands among diverging terms, as the eigenvalue start can.
    """
    heat = min(policy.PLAIN_SWEEPS, limit)
    best = solved(route, next(starts), heat)
    cancels = best.run.best.cancellation > policy.HIGH_CANCELLATION
    if cancels or route.doubts_first_start:
        second = solved(route, next(starts), heat)
        best = min(best, second, key=lambda attempt: route.objective(attempt.run))
    return continued(route, best, limit)


def _repaired(
    route: Route, best: Attempt, starts: Iterator[Factors], limit: int
) -> Attempt:
    """Repair until nothing is missing, or a round gains nothing.

    When a term is certainly missing, a failure leads to a longer and firmer repair,
    and a second to fresh starts.
    """
    finding, failures = diagnose(route, best.run), 0
    for _ in range(policy.MOST_REPAIRS):
        if failures >= finding.tries:
            break
        if failures < 2:
            effort = policy.SECOND_EFFORT if failures else 1
            start = repair(route, best.run, finding.terms, effort)
        elif route.options.n_starts is None:
            start = next(starts)
        else:
            break
        leader = route.objective(best.run)
        trial = solved(route, start, limit)
        gain = (leader - route.objective(trial.run)) / best.run.best.loss
        best, failures = trial if gain > 0 else best, failures + 1
        if gain > min(policy.NEW_SOLUTION, route.share * policy.RESOLVED):
            finding, failures = diagnose(route, best.run), 0
    return best._replace(salience=finding.salience)


def _watched(route: Route, start: Factors, limit: int) -> Run:
    options = route.options
    limit = limit if options.free_modes else 0
    if options.callback is not None:
        sweep = route.on_data if options.start else route.solver
        cp = to_cp(route.lift(start), options, route.data)
        options.callback(cp, sweep.measure(start).error)
    with progress(options.verbose, "solve") as advance:
        watch = watcher(advance, route, route.lift)
        return route.solve(Run(Iterate(start)), limit, watch)
