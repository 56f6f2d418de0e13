"""Solve from several starts."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend import to_host
from .._linalg import Factors
from .._progress import progress
from .._solvers.algebraic import own_energies
from .._solvers.loop import Iterate, Run
from .._solvers.stopping import EXACT
from . import policy
from .assembly import to_cp
from .refinement import reserved_iterations, watcher
from .routes import Route
from .starts import all_starts, swapped_start


class _Attempt(NamedTuple):
    run: Run
    start: Factors
    #: False for a start made from an earlier solution.
    independent: bool


def search(route: Route, rng: np.random.Generator) -> list[Run]:
    """Return a run per start, the best first, in the route's own coordinates."""
    limit = route.options.n_iter_max - reserved_iterations(route)
    starts = all_starts(route, rng)
    if _most_starts(route) == 1:
        return [_watched(route, next(starts), limit)]
    attempts = _attempts(route, starts, limit)
    runs = [attempt.run for attempt in attempts]
    if route.options.callback is not None:
        # The callback follows one run from beginning to end, so the best is repeated.
        runs[0] = _watched(route, attempts[0].start, limit)
    if route.options.compares_starts:
        # One start that merely got stuck should not make a sound rank look unstable.
        runs = [_second_chance(route, run, runs[0]) for run in runs]
        runs.sort(key=lambda run: run.best.objective)
    return runs


def _second_chance(route: Route, run: Run, best: Run) -> Run:
    """Swap a component of a run that ended behind the `best`, and solve again."""
    options = route.options
    behind = run.best.objective > max(best.best.objective * policy.CLOSE, EXACT)
    if not behind or options.method.greedy:
        return run
    again = route.solve(
        swapped_start(route, run.best.factors), options.n_iter_max, None
    )
    return min(run, again, key=lambda candidate: candidate.best.objective)


def _attempts(route: Route, starts: Iterator[Factors], limit: int) -> list[_Attempt]:
    options, automatic = route.options, route.options.n_starts is None
    attempts = _heats(route, starts, limit) if _holds_heats(route, limit) else []
    swapped = math.inf
    while len(attempts) < _most_starts(route):
        if automatic and attempts and _enough(route, attempts):
            break
        best = attempts[0].run.best if attempts else Iterate([])
        # After the two named starts, each new best solution gets one swap.
        swap = (
            automatic and len(attempts) > 1 and best.objective * route.novelty < swapped
        )
        if swap:
            start, swapped = swapped_start(route, best.factors), best.objective
        else:
            start = next(starts)
        leader = best.objective if automatic and options.tol is None else math.inf
        run = _shown(route, start, limit, leader)
        attempts = _ranked([*attempts, _Attempt(run, start, not swap)])
    return attempts


def _shown(route: Route, start: Factors, limit: int, leader: float = math.inf) -> Run:
    with progress(route.options.verbose, "start") as advance:
        return route.solve(start, limit, watcher(advance), leader)


def _ranked(attempts: list[_Attempt]) -> list[_Attempt]:
    return sorted(attempts, key=lambda attempt: attempt.run.best.objective)


def _holds_heats(route: Route, limit: int) -> bool:
    options = route.options
    automatic = options.n_starts is None and options.tol is None
    return automatic and limit > 10 * policy.HEAT and route.races


def _heats(route: Route, starts: Iterator[Factors], limit: int) -> list[_Attempt]:
    """Run the first two starts briefly, and only the better one to its end."""
    heats = []
    for start in itertools.islice(starts, 2):
        heats.append(_Attempt(_shown(route, start, policy.HEAT), start, True))
        if route.near_noise_floor(heats[0].run.best.objective):
            break
    winner, *loser = _ranked(heats)
    if winner.run.stop_reason != "tol":
        start = winner.run.best.factors
        winner = _Attempt(_shown(route, start, limit), start, True)
    return [winner, *loser]


def _most_starts(route: Route) -> int:
    options = route.options
    if not options.free_modes or options.n_iter_max == 0:
        return 1
    if options.n_starts is not None:
        return options.n_starts
    if options.init not in ("auto", "random") or options.method.greedy:
        return 1
    return route.most_starts


def _enough(route: Route, attempts: list[_Attempt]) -> bool:
    """Whether the best run is as good as can be, confirmed, or all we can afford."""
    best = attempts[0].run.best.objective
    if best < max(EXACT, 2 * route.rounding, route.noise_floor):
        return True
    if len(attempts) < 2:
        return route.witnesses == 1 and _clear_cut(route, attempts[0].run)
    # Just above the noise floor the data is of low rank, with a last term to find.
    thorough = route.thorough or route.near_noise_floor(best)
    same = best * (1 + min(route.share * policy.SAME_SHARE, policy.SAME))
    witnesses = sum(
        other.run.best.objective <= same and (other.independent or not thorough)
        for other in attempts[1:]
    )
    budget = policy.BUDGET * (2 if thorough else 1)
    allowed = max(budget, route.cost * policy.BUDGET_PER_SWEEP)
    if route.thorough:
        allowed = route.witnesses * policy.THOROUGH_BUDGET
    spent = route.spent(sum(len(attempt.run.errors) for attempt in attempts))
    return witnesses >= route.witnesses or spent >= allowed


def _clear_cut(route: Route, run: Run) -> bool:
    """Whether the run ended at once, each term explaining more than all it leaves."""
    quick = run.stop_reason == "tol" and len(run.errors) <= policy.AT_ONCE
    if route.options.init != "auto" or not quick:
        return False
    weakest = to_host(own_energies(run.best.factors)).min()
    return route.data.relative(weakest) > run.best.objective


def _watched(route: Route, start: Factors, limit: int) -> Run:
    options = route.options
    limit = limit if options.free_modes else 0
    if options.callback is not None:
        measure = route.on_data.measure if options.start else route.solver.measure
        cp = to_cp(route.lift(start), options, route.data)
        options.callback(cp, measure(start).error)
    with progress(options.verbose, "solve") as advance:
        return route.solve(start, limit, watcher(advance, route, route.lift))
