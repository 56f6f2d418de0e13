"""The Poisson loss, for counts: minimize the deviance 2 Σ w (x log(x / x̂) − x + x̂).

Distribution: Poisson with rate x̂; w is the entry's weight. Link: the identity. Domain:
x ≥ 0, and non-negative factors. The solver makes multiplicative updates (Chi and Kolda,
2012). Nothing is compressed, since a projection of the data does not determine the
deviance.

Counts with missing entries are fitted under a learned gamma prior (Schein and others,
2015), since maximum likelihood lets the rate grow without bound on those entries.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._backend import Array, to_host
from ..._linalg import TINY, Factors
from ..._operands.blocks import Blocked
from ..._progress import Stopwatch, progress
from ..._solvers import stopping
from ..._solvers.constraints import NonNegative
from ..._solvers.gamma import GammaPosterior, GammaSweep, learn
from ..._solvers.loop import Iterate, Monitor, Run, Stop, iterate, iterate_together
from ..._solvers.multiplicative import Multiplicative, deviance
from ..._warnings import warn_of_unsettled_scores
from .. import policy
from ..assembly import from_cp, to_cp
from ..multistart import multistart
from ..options import Keywords, Options
from ..output import Outcome, measured_error, with_report
from ..solver import callback_monitor, with_progress
from .base import Fitted, Loss, Score, Scoring
from .counts import Counts

# So many multiplicative sweeps make the progress of one of ALS.
_PACE = 2
# The relative decrease of the deviance that justifies a sweep.
_LEAST_GAIN = 2e-5
# Scores are a convex problem, which is solved to high accuracy.
_SCORES_GAIN, _SCORES_SWEEPS = 1e-10, 1000

# The keywords that only least squares uses, each with the values that are accepted.
_UNUSED = {
    "method": ("als",),
    "l2_reg": (0,),
    "n_refine": ("auto", 0),
    "n_oversamples": ("auto",),
    "n_power_iter": ("auto",),
    "sketch": ("gaussian",),
}


class Poisson(Loss):
    name = "poisson"

    def check_keywords(self, given: Keywords, options: Options) -> None:
        for name, allowed in _UNUSED.items():
            value = getattr(given, name)
            if np.ndim(value) or value not in allowed:
                self.refuse(f"{name}={value!r}")
        if given.compress_modes is not None and not options.plan.as_is:
            self.refuse("compress_modes")
        if options.init in ("svd", "gevd"):
            self.refuse(f"init={options.init!r}")
        for constraint in options.constraints:
            if constraint is not None and constraint != NonNegative():
                self.refuse(constraint.keyword)
        if options.start:
            _check_signs([options.start[0], *options.start[1]], "init")

    def fit(
        self, data: Blocked, options: Options, ranks: Sequence[int], clock: Stopwatch
    ) -> Iterator[Fitted]:
        counts = Counts.of(data, options.rank, options.budget)
        with_prior = options.denoise or (options.stabilize and data.has_missing)
        counts = replace(counts, with_prior=with_prior)
        clock.lap("check")
        return (_fit(counts, replace(options, rank=r), clock.seconds) for r in ranks)

    def scores(self, problem: Scoring) -> Array:
        data, factors, mode, _, budget, rows, noise = problem
        counts = Counts.of(data, len(factors[0]), budget)
        if not noise:
            return _scores(counts.step((mode,)), factors, mode)
        _check_signs([rows], "cp")
        rows = rows / data.scale + TINY
        rate = _mean_rate([*factors[:mode], rows, *factors[mode + 1 :]])
        dispersion = (noise / data.scale) ** 2 / (rate + TINY)
        # Few fitted rows underestimate the spread of new ones, so the prior is wider.
        known = GammaPosterior(
            {}, {mode: learn(rows, -0.5 / rows.shape[1])}, dispersion
        )
        unit = counts.step(()).unit
        step = GammaSweep(counts.data, (mode,), unit, counts.count, dispersion, known)
        return _scores(step, factors, mode)

    def error(self, data: Blocked, factors: Factors) -> float:
        """The square root of the deviance over the null deviance (of one rate)."""
        counts = Counts.of(data, len(factors[0]), budget=0, quiet=True)
        return math.sqrt(counts.step(()).measure(factors).penalized)

    def score(self, fitted: Fitted, options: Options) -> Score:
        error, observed = super().score(fitted, options)
        # A needless parameter lowers the deviance D by about 1, a relative decrease of
        # 1/D. Under white noise that takes D entries, so D is the effective sample
        # size. For overdispersed counts it is capped at the number of observed entries.
        effective = max(fitted.model.report.deviance or 0.0, 1.0) / fitted.data.size
        return Score(error, min(effective, observed))


def _fit(counts: Counts, options: Options, seconds: dict[str, float]) -> Fitted:
    data, clock = counts.data, Stopwatch()
    runs, n_starts = _search(counts, options)
    clock.lap("solve")
    best = runs[0]
    outcome = Outcome.of(best, runs, options, n_starts=n_starts, core_shape=data.shape)
    cp = to_cp(outcome.factors, options, data)
    model = with_report(
        cp,
        outcome._replace(error=measured_error(cp, options, data)),
        seconds | clock.seconds,
        loss=Poisson.name,
        deviance=deviance(data, from_cp(cp, options, data)) * data.scale,
    )
    return Fitted(model, outcome.solutions, data, noise=_noise(best.best) * data.scale)


def _scores(step: Multiplicative, factors: Factors, mode: int) -> Array:
    _check_signs(factors, "cp")
    start = [factor + (m == mode) for m, factor in enumerate(factors)]
    run = Run(Iterate(start))
    iterate(step, run, _SCORES_SWEEPS, stopping.on_gain(_SCORES_GAIN))
    if run.stop_reason != "tol":
        warn_of_unsettled_scores(f"{_SCORES_SWEEPS} sweeps")
    return run.best.factors[mode]


def _noise(model: Iterate) -> float:
    """Under a learned prior, the standard deviation of a count at the mean rate."""
    if not model.posterior:
        return 0.0
    return math.sqrt(model.posterior.dispersion * _mean_rate(model.factors))


def _mean_rate(factors: Factors) -> float:
    return float(np.prod([to_host(f).mean(axis=1) for f in factors], axis=0).sum())


def _check_signs(arrays: Sequence[Array], name: str) -> None:
    if any((to_host(array) < 0).any() for array in arrays):
        raise ValueError(
            f'{name} has negative entries, but loss="poisson" needs a model of rates; '
            "give one that was fitted with that loss, or with non_negative=True."
        )


@dataclass(frozen=True)
class _Solver:
    """The `Solver` that `multistart` needs, for this loss."""

    step: Multiplicative
    options: Options

    @cached_property
    def budget(self) -> float:
        data, rank = self.step.data, self.options.rank
        # Each mode evaluates the model and takes an MTTKRP; the deviance adds a pass.
        return policy.sweep_budget(data.cost(rank * len(data.shape)), data.shape, rank)

    @cached_property
    def stop(self) -> Stop:
        if (tol := self.options.tol) is not None:
            return stopping.on_gain(tol) if tol else stopping.never
        factor_sweeps = min(_PACE * self.budget, self.options.n_iter_max / 2)
        return stopping.then_still(stopping.on_plateau(_LEAST_GAIN), factor_sweeps)

    def new_run(self, start: Factors) -> Run:
        # The start is measured, since the first sweep's gain is relative to it.
        return Run(self.step.measure(start), start)

    def advance(
        self, runs: Sequence[Run], limit: int, monitor: Monitor | None = None
    ) -> list[Run]:
        with progress(self.options.verbose, "solve") as tick:
            monitor = with_progress(tick, monitor)
            return iterate_together(self.step, runs, limit, self.stop, monitor)

    def objective(self, run: Run) -> float:
        return run.best.objective()


def _search(counts: Counts, options: Options) -> tuple[list[Run], int]:
    """The finished runs, the best first, and the number of starts."""
    solver, count = _Solver(counts.step(options.free_modes), options), 1
    limit = options.n_iter_max * bool(options.free_modes)
    if options.searches:
        # There are no restarts, so even the most expensive fit gets a few starts.
        count = options.n_starts or max(
            options.count_starts(solver.budget, counts.data.shape), policy.FEW_STARTS
        )
    runs = list(map(solver.new_run, itertools.islice(counts.starts(options), count)))
    if count > 1 or not options.callback:
        runs = multistart(solver, runs, limit, options.finalists, _PACE)
    if monitor := callback_monitor(options, counts.data):
        # The callback sees one run from beginning to end, so the best is repeated.
        runs[0] = solver.new_run(runs[0].start)
        monitor(runs[0].best)
        solver.advance(runs[:1], limit, monitor)
    return runs, count
