"""Make the starts of a problem, in its own coordinates and fit for its method."""

from collections.abc import Iterator

import numpy as np

from .._linalg import Factors
from .._operands.compressed import lower
from .._solvers import algebraic
from .._solvers.deflation import deflate
from .._solvers.loop import Iterate, iterate
from . import imputation
from .assembly import to_factors
from .problem import FIXED_SEED, Problem, plan_for_core

# BCD revisits every term, so the deflation that starts it need not converge.
_ITERATIONS_PER_TERM = 4


def given_start(problem: Problem) -> Factors | None:
    options = problem.options
    if options.start is None:
        return None
    factors = to_factors(options.start, options, problem.data)
    return algebraic.feasible(factors, options.non_negative)


def all_starts(problem: Problem, rng: np.random.Generator) -> Iterator[Factors]:
    """Yield starts without end, the most promising first."""
    options, approximation = problem.options, problem.compression.approximation
    given = given_start(problem)
    if given:
        yield given
    names = [options.init] if options.init in ("svd", "gevd") else []
    if options.init == "auto":
        names = ["gevd", "svd"] if options.method == "als" else ["svd", "gevd"]
        if not options.plan.modes and options.n_starts is None:
            rng = np.random.default_rng(FIXED_SEED)
    bases, energy = problem.core_bases, approximation.core.energy
    for name, small in algebraic.named_starts(approximation, options.rank, names, rng):
        factors = algebraic.prepare(small, bases, energy, options.non_negative)
        if given:
            fixed = options.fixed_modes
            factors = [given[m] if m in fixed else f for m, f in enumerate(factors)]
        yield _warm_up(problem, factors, name)


def swapped_start(problem: Problem, solution: Factors) -> Factors:
    """A new start from a solution: its least useful component is exchanged."""
    data, options = problem.data, problem.options
    core, bases = problem.compression.approximation.core, problem.core_bases
    if data.has_gaps:
        plan = plan_for_core(data, options)
        fresh = imputation.recompress(data, solution, plan, problem.seed)
        core, bases = fresh.core, fresh.bases
    small = algebraic.swap_weakest(core, lower(solution, bases))
    return algebraic.prepare(small, bases, core.energy, options.non_negative)


def _warm_up(problem: Problem, factors: Factors, name: str) -> Factors:
    sweep, stop = problem.on_core, problem.plateau
    if problem.options.method == "bcd" and name != "gevd":
        factors = deflate(
            sweep, Iterate(factors), _ITERATIONS_PER_TERM, stop
        ).best.factors
    if problem.data.has_gaps:
        # Hidden entries are about to be filled from this model. Random starts get
        # no more than that needs, or the first fill would make them all alike.
        limit = 1 if name == "random" else problem.iterations_per_fill
        factors = iterate(sweep, Iterate(factors), limit, stop).best.factors
    return factors
