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
from .assembly import to_cp
from .problem import Problem
from .refinement import reserved_iterations, watcher
from .starts import all_starts, swapped_start

_MOST_STARTS = 8
# Iterations in which a start that was nearly right converges.
_AT_ONCE = 12
# Iterations that show which of two starts is the more promising.
_HEAT = 8
# Iterations after which no further start is begun.
_BUDGET, _THOROUGH_BUDGET = 30, 200
# What a round of imputation counts for, in iterations.
_ROUND_COST = 20
# An error within this factor of another is close to it.
_CLOSE = 1.01
# Runs whose errors differ by less than this share have found the same solution.
_SAME = 1e-4


class _Attempt(NamedTuple):
    run: Run
    start: Factors
    #: False for a start made from an earlier solution.
    independent: bool


def solve_starts(problem: Problem, rng: np.random.Generator) -> list[Run]:
    """Return a run per start, the best first, in the problem's own coordinates."""
    limit = problem.options.n_iter_max - reserved_iterations(problem)
    starts = all_starts(problem, rng)
    if _most_starts(problem) == 1:
        return [_watched(problem, next(starts), limit)]
    attempts = _attempts(problem, starts, limit)
    runs = [attempt.run for attempt in attempts]
    if problem.options.callback is not None:
        # The callback follows one run from beginning to end, so the best is repeated.
        runs[0] = _watched(problem, attempts[0].start, limit)
    return runs


def second_chance(problem: Problem, run: Run, best: Run) -> Run:
    """Swap a component of a run that ended behind the `best`, and solve again."""
    options = problem.options
    behind = run.best.objective > max(best.best.objective * _CLOSE, EXACT)
    if not behind or options.method == "deflation":
        return run
    again = problem.solve(
        swapped_start(problem, run.best.factors), options.n_iter_max, None
    )
    return min(run, again, key=lambda candidate: candidate.best.objective)


def _attempts(
    problem: Problem, starts: Iterator[Factors], limit: int
) -> list[_Attempt]:
    options, automatic = problem.options, problem.options.n_starts is None
    attempts = _heats(problem, starts, limit) if _holds_heats(problem, limit) else []
    swapped = math.inf
    # With gaps a run can creep downhill for ever, which makes no new solution.
    better = _CLOSE if problem.data.has_gaps else 1 + _SAME
    while len(attempts) < _most_starts(problem):
        if automatic and attempts and _enough(problem, attempts):
            break
        best = attempts[0].run.best if attempts else Iterate([])
        # After the two named starts, each new best solution gets one swap.
        swap = automatic and len(attempts) > 1 and best.objective * better < swapped
        if swap:
            start, swapped = swapped_start(problem, best.factors), best.objective
        else:
            start = next(starts)
        leader = best.objective if automatic and options.tol is None else math.inf
        run = _shown(problem, start, limit, leader)
        attempts = _ranked([*attempts, _Attempt(run, start, not swap)])
    return attempts


def _shown(
    problem: Problem, start: Factors, limit: int, leader: float = math.inf
) -> Run:
    with progress(problem.options.verbose, "start") as advance:
        return problem.solve(start, limit, watcher(advance), leader)


def _ranked(attempts: list[_Attempt]) -> list[_Attempt]:
    return sorted(attempts, key=lambda attempt: attempt.run.best.objective)


def _holds_heats(problem: Problem, limit: int) -> bool:
    options = problem.options
    automatic = options.n_starts is None and options.tol is None
    return (
        automatic and limit > 10 * _HEAT and not (problem.thorough or problem.on_whole)
    )


def _heats(problem: Problem, starts: Iterator[Factors], limit: int) -> list[_Attempt]:
    """Run the first two starts briefly, and only the better one to its end."""
    heats = []
    for start in itertools.islice(starts, 2):
        heats.append(_Attempt(_shown(problem, start, _HEAT), start, True))
        if problem.near_noise_floor(heats[0].run.best.objective):
            break
    winner, *loser = _ranked(heats)
    if winner.run.stop_reason != "tol":
        start = winner.run.best.factors
        winner = _Attempt(_shown(problem, start, limit), start, True)
    return [winner, *loser]


def _most_starts(problem: Problem) -> int:
    options = problem.options
    if not options.free_modes or options.n_iter_max == 0:
        return 1
    if options.n_starts is not None:
        return options.n_starts
    if problem.streamed_whole:
        return 1
    if options.init not in ("auto", "random") or options.method == "deflation":
        return 1
    return _MOST_STARTS


def _enough(problem: Problem, attempts: list[_Attempt]) -> bool:
    """Whether the best run is as good as can be, confirmed, or all we can afford."""
    best, gaps = attempts[0].run.best.objective, problem.data.has_gaps
    if best < max(EXACT, 2 * problem.rounding, problem.noise_floor):
        return True
    if len(attempts) < 2:
        return not gaps and _clear_cut(problem, attempts[0].run)
    # Just above the noise floor the data is of low rank, with a last term to find.
    thorough = problem.thorough or problem.near_noise_floor(best)
    same = best * (1 + min(problem.share / 10, _SAME))
    witnesses = sum(
        other.run.best.objective <= same and (other.independent or not thorough)
        for other in attempts[1:]
    )
    # Hidden entries add local minima, so they call for more evidence.
    care = 3 if gaps else 1
    if witnesses >= care:
        return True
    spent = sum(len(attempt.run.errors) for attempt in attempts)
    if gaps and problem.options.plan.modes:
        spent *= _ROUND_COST
    budget = max(_BUDGET * (2 if thorough else 1), problem.cost / 8)
    if problem.thorough:
        budget = care * _THOROUGH_BUDGET
    return spent >= budget / problem.compression.observed**2


def _clear_cut(problem: Problem, run: Run) -> bool:
    """Whether the run ended at once, each term explaining more than all it leaves."""
    quick = run.stop_reason == "tol" and len(run.errors) <= _AT_ONCE
    if problem.options.init != "auto" or not quick:
        return False
    weakest = to_host(own_energies(run.best.factors)).min()
    return problem.data.relative(weakest) > run.best.objective


def _watched(problem: Problem, start: Factors, limit: int) -> Run:
    options = problem.options
    limit = limit if options.free_modes else 0
    if options.callback is not None:
        measure = problem.on_data.measure if options.start else problem.measure
        cp = to_cp(problem.lift(start), options, problem.data)
        options.callback(cp, measure(start).error)
    with progress(options.verbose, "solve") as advance:
        return problem.solve(start, limit, watcher(advance, problem, problem.lift))
