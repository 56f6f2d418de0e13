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
from . import policy
from .assembly import to_cp
from .routes import Route
from .starts import given_start


def watcher(
    advance: Callable[[float], None],
    route: Route | None = None,
    lift: Callable[[Factors], Factors] = list,
) -> Watch:
    """Advance a progress bar and, if given the `route`, call its callback."""

    def watch(current: Iterate) -> bool:
        advance(current.error)
        if route is None or route.options.callback is None:
            return False
        cp = to_cp(lift(current.factors), route.options, route.data)
        answer = route.options.callback(cp, current.error)
        return answer is True or answer is np.True_

    return watch


def _refines_by_default(route: Route) -> bool:
    options = route.options
    if options.method.greedy or not options.plan.modes:
        return False
    return not (route.compression.settled and route.exact)


def reserved_iterations(route: Route) -> int:
    """Automatic refinement counts towards n_iter_max, and is left at least one."""
    options = route.options
    wanted = options.n_refine is None and options.n_iter_max > 1
    return int(wanted and _refines_by_default(route))


def lifted(route: Route, run: Run) -> Run:
    """The run with full-length factors and their true error."""
    best = run.best._replace(factors=route.lift(run.best.factors))
    if not route.exact or best.error == math.inf:
        best = route.on_data.measure(best.factors)
    given = given_start(route)
    if given and run.errors and not route.options.method.greedy:
        # A good start can be better than anything within the compressed space.
        best = min(best, route.on_data.measure(given), key=lambda it: it.objective)
    return replace(run, best=best)


def refine(route: Route, run: Run) -> Run:
    """Continue a lifted run on the full tensor."""
    options = route.options
    limit = _sweep_limit(route, run)
    if limit == 0:
        return run
    stop = route.stop
    if options.n_refine is None and options.tol != 0 and not route.thorough:
        stop = stopping.on_diminishing_return(_worthwhile(route, run))
    with progress(options.verbose, "refine") as advance:
        watch = watcher(advance, route)
        if options.method.greedy:
            more = deflate(route.on_data, run.best, limit, stop, watch)
        else:
            more = iterate(_step(route, run), run.best, limit, stop, watch)
    # Using up an explicit n_refine is what the caller asked for, not a failure.
    cut_short = more.stop_reason == "n_iter_max" and options.n_refine is None
    overrides = cut_short or more.stop_reason == "callback"
    reason = more.stop_reason if overrides else run.stop_reason
    return replace(more, errors=run.errors + more.errors, stop_reason=reason)


def _worthwhile(route: Route, run: Run) -> float:
    """The least relative gain that justifies a sweep over a large tensor."""
    # Where noise is most of the error, small gains are large changes to the model.
    noisy = route.near_noise_floor(run.best.objective)
    resolvable = (
        min(route.share * policy.REFINE_SHARE, policy.LEAST_GAIN)
        if noisy
        else policy.LEAST_GAIN
    )
    if route.compression.likeness is not None and route.exact:
        resolvable *= policy.LIKENESS_GAIN
    # Sweeps that cost only a few iterations on the core can go on for longer.
    return min(resolvable, (route.cost / policy.DEAR_SWEEP) ** 2)


def _sweep_limit(route: Route, run: Run) -> int:
    options = route.options
    if run.stop_reason == "callback" or not options.free_modes:
        return 0
    if options.n_refine is not None:
        return options.n_refine
    exact = run.best.objective < stopping.EXACT and options.tol != 0
    if exact or not _refines_by_default(route):
        return 0
    return options.n_iter_max - len(run.errors)


def _step(route: Route, run: Run) -> Step:
    sweep, head_start = route.on_data, route.compression.head_start
    likeness, options = route.compression.likeness, route.options
    if likeness is not None and route.exact and options.n_refine is None:
        return replace(sweep, operand=likeness)
    if head_start is None or not route.exact or route.options.fixed_modes:
        return sweep
    steps = [replace(sweep, operand=head_start)]
    return lambda *state: (steps.pop() if steps else sweep)(*state)
