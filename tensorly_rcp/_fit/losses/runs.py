"""The search for the model of least deviance: its starts, its runs and their end.

1. Open a few random starts, and screen them (`multistart.py`). If the tensor has a long
   mode, do that on a sample of its slices.
2. Run the best to convergence. At intervals, estimate the dispersion again, and choose
   the precision that the run needs.

A constraint on a shape or a pattern is imposed on the result of a search without it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ..._backend import to_host
from ..._linalg import Factors
from ..._progress import progress
from ..._solvers import stopping
from ..._solvers.constraints import Constraints, NonNegative, Penalty, signs_only
from ..._solvers.constraints.feasibility import feasible
from ..._solvers.constraints.hard_sparsity import HardSparsity
from ..._solvers.descent import Descent, Prior
from ..._solvers.fisher import Rescaling
from ..._solvers.loop import Iterate, Monitor, Run, Stop, iterate, iterate_together
from ..._solvers.multiplicative import Multiplicative
from .. import policy
from ..assembly import interrupts, to_factors
from ..multistart import multistart
from ..options import Options
from ..solver import with_progress
from .problem import Problem
from .slices import sampled

# The multiplicative sweeps that open a random start for Fisher scoring.
_OPENING = 10
# So many sweeps of each step make the progress of one of ALS, in screening. An opened
# start is well on its way.
_MULTIPLICATIVE_PACE, _FISHER_PACE = 2, 0.5
# The most sweeps on a sample of the slices.
_SAMPLE_SWEEPS = 15
# The relative decrease of the deviance that justifies a sweep.
_LEAST_GAIN = 2e-5
# A dispersion that changes by less than this fraction changes no factor.
_SAME_DISPERSION = 0.03
# Below this relative error or dispersion, single precision would hide the gains.
_PRECISE, _LEAST_DISPERSION = 0.03, 1e-3
# The steps that solve for one mode, or for the weights, nearly enough.
_FEW_STEPS = 2


@dataclass(frozen=True)
class Solver:
    """How the runs of one fit begin, advance, stop and are compared."""

    #: A `Deviance`.
    loss: Any
    problem: Problem
    options: Options

    @cached_property
    def constraints(self) -> Constraints:
        own = self.options.constraints
        return tuple(map(_non_negative, own)) if self.loss.positive else own

    @cached_property
    def step(self) -> Descent:
        return self.problem.step(
            self.options.free_modes, self.constraints, self.options.rank
        )

    @property
    def multiplies(self) -> bool:
        return self.loss.multiplies and isinstance(self.step, Multiplicative)

    @property
    def pace(self) -> float:
        return _MULTIPLICATIVE_PACE if self.multiplies else _FISHER_PACE

    @property
    def limit(self) -> int:
        return self.options.n_iter_max * bool(self.options.free_modes)

    @property
    def used(self) -> float:
        """The parameters per observed entry, as far as that can be corrected for."""
        shape, options = self.problem.data.shape, self.options
        parameters = options.rank * sum(shape[m] - 1 for m in options.free_modes)
        return min(parameters / self.problem.facts.observed, 0.5)

    @cached_property
    def budget(self) -> float:
        data, rank = self.problem.data, self.options.rank
        # Each mode evaluates the model and takes an MTTKRP; the deviance adds a pass.
        return policy.sweep_budget(data.cost(rank * len(data.shape)), data.shape, rank)

    @cached_property
    def stop(self) -> Stop:
        if (tol := self.options.tol) is not None:
            return stopping.on_gain(tol) if tol else stopping.never
        factor_sweeps = min(_MULTIPLICATIVE_PACE * self.budget, self.limit / 2)
        stop = stopping.then_still(stopping.on_plateau(_LEAST_GAIN), factor_sweeps)
        # After a rejected step, the prior cannot settle any further.
        return lambda r: (r.best.posterior.prior.settled or r.stalled) and stop(r)

    def new_run(self, start: Factors) -> Run:
        prior = self.loss.prior(self.problem, self.options)
        # The start is measured, since the first sweep's gain is relative to it.
        return Run(self.step.measure(start, prior), start)

    def advance(
        self, runs: Sequence[Run], limit: int, monitor: Monitor | None = None
    ) -> list[Run]:
        """Continue each run as far as `limit` sweeps of ALS would get."""
        limit = min(math.ceil(self.pace * limit), self.limit)
        with progress(self.options.verbose, "solve") as tick:
            monitor = with_progress(tick, monitor)
            return iterate_together(self.step, runs, limit, self.stop, monitor)

    def objective(self, run: Run) -> float:
        best = run.best
        complexity = best.posterior.prior.complexity(best.factors)
        return best.penalized + complexity / self.step.unit

    def tuned(self, factors: Factors, error: float = 1.0) -> "Solver":
        """With the dispersion and the precision that suit a model; itself if it has."""
        problem = self.problem
        if self.loss.parametric:
            found = self.loss.dispersion(problem, factors, self.used)
            if not abs(found - problem.dispersion) < _SAME_DISPERSION * found:
                problem = problem.at(found)
        if problem.likelihood.single and (
            error < _PRECISE or 0 < problem.dispersion < _LEAST_DISPERSION
        ):
            problem = problem.in_precision(single=False)
        return self if problem is self.problem else replace(self, problem=problem)

    def estimate(self, run: Run) -> Factors:
        """The model to return. As in least squares, a penalty's shrinkage is undone."""
        modes, best = self.options.free_modes, run.best
        if not run.errors or run.stop_reason == "callback":
            return best.factors
        penalties = [c for m in modes if isinstance(c := self.constraints[m], Penalty)]
        if penalties and not any(each.shrinks_by_design for each in penalties):
            step = self.problem.step(modes[:1], (Rescaling(),) * len(best.factors))
            best = _stepped(step, best.factors, best.posterior.prior)
        return best.posterior.prior.estimate(best.factors)


def _non_negative(constraint: Any) -> Any:
    if within := getattr(constraint, "within", None):
        constraint = replace(constraint, within=_non_negative(within))
    return replace(constraint, non_negative=True) if constraint else NonNegative()


def search(solver: Solver) -> tuple[Solver, list[Run], int]:
    """The tuned solver, its finished runs (best first), and the number of starts."""
    options, count = solver.options, 1
    if options.searches:
        # There are no restarts, so even the most expensive fit gets a few starts.
        most = options.count_starts(solver.budget, solver.problem.data.shape)
        # Screening is most of this search, so a sweep of ranks makes no more starts.
        most //= 2 if options.compares_starts else 1
        count = options.n_starts or max(most, policy.FEW_STARTS)
    # A caller's own tol may need double precision.
    solver = replace(solver, problem=solver.problem.in_precision(options.tol is None))
    starts = _starts(solver, count)
    solver = solver.tuned(starts[0])
    runs = list(map(solver.new_run, starts))
    if len(runs) > 1 or not options.callback:
        runs = multistart(solver, runs, policy.SCREENING.sweeps[-1], options.finalists)
        solver, runs = _finished(solver, runs)
    if options.callback:
        # The callback sees one run from beginning to end, so the best is repeated.
        runs[0], monitor = solver.new_run(runs[0].start), _monitor(solver)
        monitor(runs[0].best)
        solver, runs[:1] = _finished(solver, runs[:1], monitor)
    return solver, runs, count


def _finished(
    solver: Solver, runs: list[Run], monitor: Monitor | None = None
) -> tuple[Solver, list[Run]]:
    """Run to the end, and tune the solver whenever the sweeps have doubled."""
    sweeps = policy.SCREENING.sweeps[-1]
    while True:
        runs = sorted(solver.advance(runs, sweeps, monitor), key=solver.objective)
        best = runs[0].best
        if runs[0].stop_reason == "callback":
            return solver, runs
        if (tuned := solver.tuned(best.factors, best.error)) is not solver:
            solver = tuned
            for run in runs:
                run.best = solver.step.measure(
                    run.best.factors, run.best.posterior.prior
                )
                run.stop_reason = "n_iter_max"
        if all(r.stop_reason == "tol" or len(r.errors) >= solver.limit for r in runs):
            return solver, runs
        sweeps = min(2 * sweeps, math.ceil(solver.limit / solver.pace))


def _starts(solver: Solver, count: int) -> list[Factors]:
    """The caller's start, and random ones. Some may have been screened out already."""
    loss, problem, options = solver.loss, solver.problem, solver.options
    modes, starts, given = options.free_modes, [], None
    if options.start:
        with problem.likelihood.on_device():
            given = list(map(to_host, to_factors(options.start, options, problem.data)))
        starts.append(loss.opened(problem, given, modes, 0))
    if options.structured and count > len(starts):
        starts += _relaxed(solver, count)
    elif count > 1 and (screened := _screened_on_slices(solver, count)):
        starts += screened
    else:
        # Multiplicative updates open themselves, unless a prior must wait for them.
        needless = solver.multiplies and not loss.prior(problem, options).weight
        sweeps = 0 if needless else min(_OPENING, solver.limit)
        while len(starts) < count:
            drawn = enumerate(loss.random_start(problem, options))
            start = [given[m] if given and m not in modes else f for m, f in drawn]
            starts.append(loss.opened(problem, start, modes, sweeps))
    return [feasible(f, solver.constraints, options.fixed_modes) for f in starts]


def _preliminary(
    solver: Solver, count: int, limit: int, **changes: Any
) -> list[Factors]:
    """The models of a short search, under other options."""
    own = replace(solver.options, tol=None, callback=None, **changes)
    solver = replace(
        solver, options=replace(own, n_iter_max=min(own.n_iter_max, limit))
    )
    starts = _starts(solver, count)
    solver = solver.tuned(starts[0])
    runs = multistart(
        solver, list(map(solver.new_run, starts)), 2 * limit, own.finalists
    )
    return [run.best.factors for run in runs]


def _relaxed(solver: Solver, count: int) -> list[Factors]:
    """A shape or a pattern that is imposed on a poor start rarely moves again."""
    own = solver.options.constraints
    fit = partial(_preliminary, solver, count, policy.PRELIMINARY_SWEEPS)
    starts = fit(constraints=signs_only(own))
    if any(isinstance(constraint, HardSparsity) for constraint in own):
        # Surplus components would use up the nonzero entries, and a prior removes them.
        starts += fit(constraints=signs_only(own), denoise=True, stabilize=True)
    return starts


def _screened_on_slices(solver: Solver, count: int) -> list[Factors]:
    loss, problem, options = solver.loss, solver.problem, solver.options
    if options.start or options.n_starts or not problem.likelihood.copies:
        return []
    with problem.likelihood.on_device():
        if not (sample := sampled(problem.data, problem.facts.observed, options)):
            return []
        small = loss.problem(sample.data, options.budget, quiet=True)
    own = replace(solver, problem=small.in_precision(problem.likelihood.single))
    starts = []
    for factors in _preliminary(own, count, _SAMPLE_SWEEPS):
        factors = loss.opened(problem, sample.extended(factors), options.free_modes, 0)
        step = solver.tuned(factors).problem.step((sample.mode,), solver.constraints)
        starts.append(_stepped(step, factors, Prior()).factors)
    return starts


def _stepped(step: Descent, factors: Factors, prior: Prior) -> Iterate:
    run = Run(step.measure(factors, prior))
    return iterate(step, run, _FEW_STEPS, stopping.on_gain(_LEAST_GAIN)).best


def _monitor(solver: Solver) -> Monitor:
    """Show each iterate to the caller's callback, on the data's backend."""
    likelihood = solver.problem.likelihood

    def monitor(model: Iterate) -> bool:
        with likelihood.on_device():
            factors = likelihood.placed(model.factors)
            return interrupts(solver.options, likelihood.data, factors, model.error)

    return monitor
