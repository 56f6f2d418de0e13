"""The losses that are the deviance of a distribution, and what they all share.

Each states its deviance, its working problem and its domain in a file of its own.
Nothing is compressed, since a projection of the data does not determine a deviance.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..._backend import Array, to_host
from ..._input.source import Source
from ..._linalg import Factors, constant
from ..._operands.blocks import Blocked
from ..._operands.likelihood import Family
from ..._progress import Stopwatch
from ..._solvers import stopping
from ..._solvers.constraints import NonNegative
from ..._solvers.descent import Prior
from ..._solvers.loop import Run, iterate
from ..._warnings import warn_of_unsettled_scores
from ..assembly import from_cp, to_cp
from ..options import Keywords, Options
from ..output import Outcome, with_report
from .base import Fitted, Loss, Score, Scoring
from .problem import Problem
from .runs import Solver, search
from .survey import histogram, survey
from .zeros import with_zeros

# Scores are solved to high accuracy.
_SCORES_GAIN, _SCORES_SWEEPS = 1e-10, 1000
# The sweeps that open them, and so give them the right scale.
_SCORES_OPENING = 5

# The keywords that only least squares uses, each with the values that are accepted.
_UNUSED = {
    "method": ("als",),
    "n_refine": ("auto", 0),
    "n_oversamples": ("auto",),
    "n_power_iter": ("auto",),
    "sketch": ("gaussian",),
}


class Deviance(Loss, Family):
    """Methods that take a `Problem` run within its `on_host`."""

    #: For an error: what it needs, what lies outside that, and what to use instead.
    domain: ClassVar[tuple[str, str, str]]
    #: The power of the data's unit in the deviance; None if the data can have no unit.
    degree: ClassVar[int | None] = None
    #: Whether the deviance depends on the `dispersion`.
    parametric: ClassVar[bool] = False

    @abstractmethod
    def outside(self, x: Array) -> Array:
        """Mark the values outside the domain."""

    @abstractmethod
    def random_start(self, problem: Problem, options: Options) -> Factors: ...

    def opened(
        self, problem: Problem, start: Factors, modes: tuple[int, ...], sweeps: int
    ) -> Factors:
        """A start after so many sweeps of a cautious method, if there is one."""
        return start

    @abstractmethod
    def prior(self, problem: Problem, options: Options) -> Prior:
        """The prior with which a run begins."""

    @abstractmethod
    def scores_prior(
        self, problem: Problem, mode: int, model: Factors, noise: float
    ) -> Prior:
        """The prior of new scores, from the fitted `model` and its `noise`."""

    def noise(self, problem: Problem, factors: Factors, prior: Prior) -> float:
        """The noise level that the model records; 0 if it has no prior."""
        return math.sqrt(prior.weight)

    def dispersion(
        self, problem: Problem, factors: Factors, used: float
    ) -> float | None:
        """`Report.dispersion`, for `used` fitted parameters per observed entry."""
        return None

    def check_model(self, arrays: Sequence[np.ndarray], name: str) -> None:
        """Refuse the weights and factors of a model that has no meaning for it."""

    def check_keywords(self, given: Keywords, options: Options) -> None:
        for name, allowed in _UNUSED.items():
            value = getattr(given, name)
            if np.ndim(value) or value not in allowed:
                self.refuse(f"{name}={value!r}")
        if given.compress_modes is not None and not options.plan.as_is:
            self.refuse("compress_modes")
        if options.init in ("svd", "gevd"):
            self.refuse(f"init={options.init!r}")

    def readable(self, source: Source, structured: bool = False) -> Source:
        if self.multiplies and not structured:
            return source
        return with_zeros(source, self.name, self.multiplies)

    def problem(self, data: Blocked, budget: int | None, quiet: bool) -> Problem:
        """Check the data. Empty slices give a warning, unless `quiet`."""
        facts = survey(data, self.outside, quiet)
        needed, others, instead = self.domain
        if data.scale != 1 and self.degree is None:
            self.refuse("such large or small values", f"it needs {needed}")
        if facts.outside:
            *index, value = facts.first
            raise ValueError(
                f"tensor has {facts.outside} {others}, the first at index "
                f"{tuple(map(int, index))} with the value {value * data.scale:.7g}, "
                f'but loss="{self.name}" needs {needed}; hide them with mask, or use '
                f"{instead}."
            )
        if self.parametric:
            facts = facts._replace(histogram=histogram(data))
        return Problem.of(data, self, facts, budget)

    def fit(
        self, data: Blocked, options: Options, ranks: Sequence[int], clock: Stopwatch
    ) -> Iterator[Fitted]:
        multiplies = self.multiplies and not options.structured
        problem = self.problem(data, options.budget, quiet=False)
        problem = problem.listed(options.rank, options.budget, multiplies)
        clock.lap("check")
        solvers = (Solver(self, problem, replace(options, rank=r)) for r in ranks)
        return (self._fit(solver, clock.seconds) for solver in solvers)

    def _fit(self, solver: Solver, seconds: dict[str, float]) -> Fitted:
        data, options, clock = solver.problem.data, solver.options, Stopwatch()
        with solver.problem.on_host():
            solver, runs, count = search(solver)
            problem, best = solver.problem, runs[0].best
            factors = solver.estimate(runs[0])
            noise = self.noise(problem, factors, best.posterior.prior)
            dispersion = problem.dispersion or self.dispersion(
                problem, factors, solver.used
            )
        clock.lap("solve")
        place = problem.likelihood.placed
        cp = to_cp(place(factors), options, data)
        deviance, error = problem.likelihood.exact_misfit(from_cp(cp, options, data))
        fields = {"n_starts": count, "core_shape": data.shape}
        outcome = Outcome.of(runs[0], runs, options, **fields)
        model = with_report(
            cp,
            outcome._replace(error=error),
            seconds | clock.seconds,
            loss=self.name,
            deviance=deviance * data.scale ** (self.degree or 0),
            dispersion=dispersion,
        )
        solutions = list(map(place, outcome.solutions))
        return Fitted(model, solutions, data, noise=noise * data.scale)

    def scores(self, given: Scoring) -> Array:  # type: ignore[override]
        data, mode, rows = given.data, given.mode, given.fitted_rows
        problem = self.problem(data, given.budget, quiet=False)
        problem = problem.listed(len(rows), given.budget, self.multiplies)
        start, noise = list(map(to_host, given.factors)), given.noise / data.scale
        model = [*start[:mode], rows / data.scale, *start[mode + 1 :]]
        self.check_model(start, "cp")
        signs = (NonNegative() if given.non_negative else None,) * len(start)
        with problem.on_host():
            start = self.opened(problem, start, (mode,), _SCORES_OPENING)
            if self.parametric:
                known = given.dispersion or self.dispersion(problem, start, 0.0)
                problem = problem.at(known or 0.0)
            prior = self.scores_prior(problem, mode, model, noise) if noise else Prior()
            step = problem.step((mode,), signs)
            run = Run(step.measure(start, prior))
            iterate(step, run, _SCORES_SWEEPS, stopping.on_gain(_SCORES_GAIN))
        if run.stop_reason != "tol":
            warn_of_unsettled_scores(f"{_SCORES_SWEEPS} sweeps")
        found = run.best.posterior.prior.estimate(run.best.factors)
        return constant(found[mode], data.like)

    def error(self, data: Blocked, factors: Factors) -> float:
        # Without a budget of its own, it makes no copies.
        problem = self.problem(data, 0, quiet=True)
        with problem.on_host():
            return self.error_of(problem, list(map(to_host, factors)))

    def error_of(self, problem: Problem, factors: Factors) -> float:
        """The square root of the deviance over that of one mean for all entries."""
        deviance = problem.likelihood.misfit(factors).deviance
        return math.sqrt(deviance / problem.null_deviance)

    def score(self, fitted: Fitted, options: Options) -> Score:
        error, observed = super().score(fitted, options)
        if fitted.model.report.dispersion is not None:
            return Score(error, observed)
        # A needless parameter lowers the deviance D by about 1, a relative decrease of
        # 1/D. Under white noise that takes D entries, so D is the effective sample
        # size. For overdispersed counts it is capped at the number of observed entries.
        effective = max(fitted.model.report.deviance or 0.0, 1.0) / fitted.data.size
        return Score(error, min(effective, observed))
