"""Ask the residual whether a term is missing, and make a start that has it."""

from typing import NamedTuple

from .._linalg import TINY, Factors
from .._solvers import algebraic, stopping, terms
from .._solvers.constraints import feasible
from .._solvers.loop import Iterate, Run, Schedule, iterate
from . import policy
from .routes.base import Route


class Finding(NamedTuple):
    #: The strongest terms of the residual.
    terms: Factors
    #: The strongest one's energy over the most that white noise would give it.
    salience: float
    #: How many repairs in a row may fail before the solution stands.
    tries: int


def diagnose(route: Route, run: Run) -> Finding:
    best, operand = run.best, route.solver.operand
    if best.loss < route.options.exact_error:
        return Finding([], 0.0, 0)
    extra, energies = route.missing_terms(best.factors, policy.EXTRA_TERMS)
    energy = float(energies.max())
    # The strongest term, against the residual and against the model's cheapest term.
    share = (operand.relative(energy * operand.density) / best.loss) ** 2
    promise = energy / (terms.prices(best.factors).min() + TINY)
    salience = share / min(route.chance, policy.DOMINANT)
    if salience < 1:
        return Finding(extra, salience, 0)
    stands_out = route.stands_out(run, salience, energies)
    if promise > policy.CERTAIN or share > policy.DOMINANT or stands_out:
        return Finding(extra, salience, policy.MOST_FAILURES)
    # A long shot is worth it only if solving again is cheap, as a caller's tol is not.
    hopeful = route.is_hopeful(promise, share) and route.options.tol is None
    return Finding(extra, salience, int(hopeful))


def repair(route: Route, run: Run, extra: Factors, effort: int) -> Factors:
    extra = algebraic.prepare(extra, (None,) * len(extra), None, (None,) * len(extra))
    return thinned(route, terms.join(run.best.factors, extra), effort)


def thinned(route: Route, factors: Factors, effort: int = 1) -> Factors:
    """Let a strong ridge unwind terms that cancel, then prune back to the rank."""
    factors = relaxed(route, factors, effort * policy.REPAIR_SWEEPS, effort)
    pruned = terms.prune(factors, route.options.rank)
    return feasible(pruned, route.options.constraints)


def relaxed(route: Route, factors: Factors, sweeps: int, effort: int = 1) -> Factors:
    run = Run(Iterate(feasible(factors, route.options.constraints)))
    schedule = Schedule(effort * policy.REPAIR_FIRMNESS * route.strength)
    iterate(route.solver, run, sweeps, stopping.never, None, schedule)
    return run.best.factors
