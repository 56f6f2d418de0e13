"""Sweeps over the full tensor, which win back what compression lost."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg import Factors
from .._progress import progress
from .._solvers import stopping
from .._solvers.deflation import deflate
from .._solvers.loop import Iterate, Run, Step, Watch, iterate
from .assembly import to_cp
from .problem import Problem
from .starts import given_start

# A further sweep over a large tensor must promise this relative gain.
_LEAST_GAIN = 1.5e-3


def watcher(
    advance: Callable[[float], None],
    problem: Problem | None = None,
    lift: Callable[[Factors], Factors] = list,
) -> Watch:
    """Advance a progress bar and, if given the `problem`, call its callback."""

    def watch(current: Iterate) -> bool:
        advance(current.error)
        if problem is None or problem.options.callback is None:
            return False
        cp = to_cp(lift(current.factors), problem.options, problem.data)
        answer = problem.options.callback(cp, current.error)
        return answer is True or answer is np.True_

    return watch


def _refines_by_default(problem: Problem) -> bool:
    options = problem.options
    if options.method == "deflation" or not options.plan.modes:
        return False
    return not (problem.compression.settled and problem.exact)


def reserved_iterations(problem: Problem) -> int:
    """Automatic refinement counts towards n_iter_max, and is left at least one."""
    options = problem.options
    wanted = options.n_refine is None and options.n_iter_max > 1
    return int(wanted and _refines_by_default(problem))


def lifted(problem: Problem, run: Run) -> Run:
    """The run with full-length factors and their true error."""
    best = run.best._replace(factors=problem.lift(run.best.factors))
    if not problem.exact or best.error == math.inf:
        best = problem.on_data.measure(best.factors)
    given = given_start(problem)
    if given and run.errors and problem.options.method != "deflation":
        # A good start can be better than anything within the compressed space.
        best = min(best, problem.on_data.measure(given), key=lambda it: it.objective)
    return replace(run, best=best)


def refine(problem: Problem, run: Run) -> Run:
    """Continue a lifted run on the full tensor."""
    options = problem.options
    limit = _sweep_limit(problem, run)
    if limit == 0:
        return run
    stop = problem.stop
    if options.n_refine is None and options.tol != 0 and not problem.thorough:
        stop = stopping.on_diminishing_return(_worthwhile(problem, run))
    with progress(options.verbose, "refine") as advance:
        watch = watcher(advance, problem)
        if options.method == "deflation":
            more = deflate(problem.on_data, run.best, limit, stop, watch)
        else:
            more = iterate(_step(problem, run), run.best, limit, stop, watch)
    # Using up an explicit n_refine is what the caller asked for, not a failure.
    cut_short = more.stop_reason == "n_iter_max" and options.n_refine is None
    overrides = cut_short or more.stop_reason == "callback"
    reason = more.stop_reason if overrides else run.stop_reason
    return replace(more, errors=run.errors + more.errors, stop_reason=reason)


def _worthwhile(problem: Problem, run: Run) -> float:
    """The least relative gain that justifies a sweep over a large tensor."""
    # Where noise is most of the error, small gains are large changes to the model.
    noisy = problem.near_noise_floor(run.best.objective)
    resolvable = min(problem.share / 30, _LEAST_GAIN) if noisy else _LEAST_GAIN
    # Sweeps that cost only a few iterations on the core can go on for longer.
    return min(resolvable, (problem.cost / 1000) ** 2)


def _sweep_limit(problem: Problem, run: Run) -> int:
    options = problem.options
    if run.stop_reason == "callback" or not options.free_modes:
        return 0
    if options.n_refine is not None:
        return options.n_refine
    exact = run.best.objective < stopping.EXACT and options.tol != 0
    if exact or not _refines_by_default(problem):
        return 0
    return options.n_iter_max - len(run.errors)


def _step(problem: Problem, run: Run) -> Step:
    sweep, head_start = problem.on_data, problem.compression.head_start
    if head_start is None or not problem.exact or problem.options.fixed_modes:
        return sweep
    steps = [replace(sweep, operand=head_start)]
    return lambda *state: (steps.pop() if steps else sweep)(*state)
