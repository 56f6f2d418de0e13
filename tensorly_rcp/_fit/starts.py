"""Make the starts of a route, in its own coordinates and fit for its method."""

from collections.abc import Iterator

import numpy as np

from .._linalg import Factors
from .._operands.compressed import lower
from .._solvers import algebraic
from .._solvers.deflation import deflate
from .._solvers.loop import Iterate
from . import policy
from .assembly import to_factors
from .routes import Route


def given_start(route: Route) -> Factors | None:
    options = route.options
    if options.start is None:
        return None
    factors = to_factors(options.start, options, route.data)
    return algebraic.feasible(factors, options.non_negative)


def all_starts(route: Route, rng: np.random.Generator) -> Iterator[Factors]:
    """Yield starts without end, the most promising first."""
    options, approximation = route.options, route.compression.approximation
    given = given_start(route)
    if given:
        yield given
    names = [options.init] if options.init in ("svd", "gevd") else []
    if options.init == "auto":
        names = list(options.method.starts)
        if not options.plan.modes and options.n_starts is None:
            rng = np.random.default_rng(policy.FIXED_SEED)
    bases, energy = route.core_bases, approximation.core.energy
    for name, small in algebraic.named_starts(approximation, options.rank, names, rng):
        factors = algebraic.prepare(small, bases, energy, options.non_negative)
        if given:
            fixed = options.fixed_modes
            factors = [given[m] if m in fixed else f for m, f in enumerate(factors)]
        if options.method.by_term and not options.method.greedy and name != "gevd":
            limit, start = policy.ITERATIONS_PER_TERM, Iterate(factors)
            factors = deflate(route.on_core, start, limit, route.plateau).best.factors
        yield route.warm_up(factors, name)


def swapped_start(route: Route, solution: Factors) -> Factors:
    """A new start from a solution: its least useful component is exchanged."""
    options, (core, bases) = route.options, route.core_near(solution)
    small = algebraic.swap_weakest(core, lower(solution, bases))
    return algebraic.prepare(small, bases, core.energy, options.non_negative)
