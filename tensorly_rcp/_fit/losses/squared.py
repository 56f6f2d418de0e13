"""Least squares, the default loss: minimize Σ w (x − x̂)² over the observed entries.

Distribution: Gaussian, with mean x̂ and a variance proportional to 1/w, where w is the
entry's weight (1 without a mask). Link: the identity. Domain: real or complex x and x̂.

A fit is Algorithm 2 of Erichson, Manohar, Brunton and Kutz:

- compress X to a core B and bases Qₙ (step 1; `strategies/`),
- start from B, and run ALS on it (steps 2 to 11; `search.py`),
- recover the factors, Aₙ = QₙÃₙ (step 12; `refinement.py`),
- normalize them (step 13; `assembly.py`).

Multiple starts, restarts, the ridge and the refinement on X are additions to the paper.
"""

from collections.abc import Iterator, Sequence

from ..._backend import Array
from ..._input.source import Source
from ..._linalg import Factors
from ..._operands.base import Operand
from ..._operands.blocks import Blocked
from ..._progress import Stopwatch
from ..._solvers.loop import Iterate, Run
from ..assembly import to_cp
from ..denoising import denoised
from ..imputation import has_misled
from ..options import Options
from ..output import Outcome, measured_error, rounding_matters, with_report
from ..refinement import refine
from ..search import SearchResult, search
from ..strategies.base import Strategy
from ..strategies.choice import choose_strategy
from .base import Fitted, Loss, Score, Scoring


class Squared(Loss):
    name = "squared"
    scores_at_once = True

    def fit(
        self, data: Blocked, options: Options, ranks: Sequence[int], clock: Stopwatch
    ) -> Iterator[Fitted]:
        """Fit each rank on one compression."""
        shared = choose_strategy(data, options).compress()
        clock.lap("compress")
        for rank in ranks:
            timer = Stopwatch()
            found = search(shared.with_options(rank=rank), options.rng)
            timer.lap("solve")
            run = refine(found.solver, found.runs[0])
            found, run = _checked(found, run)
            outcome = _outcome(found, run)
            timer.lap("refine")
            cp = to_cp(outcome.factors, options, data)
            if rounding_matters(cp, outcome.error, options, data):
                outcome = outcome._replace(error=measured_error(cp, options, data))
            model = with_report(cp, outcome, clock.seconds | timer.seconds)
            strategy = found.solver.strategy
            yield Fitted(model, outcome.solutions, data, strategy, outcome.noise)

    def scores(self, problem: Scoring) -> Array:
        return problem.solve(problem.data)

    def error(self, data: Blocked, factors: Factors) -> float:
        return data.relative(data.precise_residual(factors))

    def score(self, fitted: Fitted, options: Options) -> Score:
        assert fitted.strategy
        effective_fraction = fitted.strategy.on_data.operand.effective_fraction
        return Score(fitted.model.report.relative_error, effective_fraction)

    def complete_surrogate(self, fitted: Fitted, factors: Factors) -> Operand:
        assert fitted.strategy
        return fitted.strategy.complete_surrogate(factors)

    def check_source(self, source: Source) -> None:
        """Least squares accepts every tensor."""


def least_squares(strategy: Strategy, clock: Stopwatch) -> Outcome:
    """Search and refine, on a strategy that another loss has compressed."""
    found = search(strategy, strategy.options.rng)
    clock.lap("solve")
    outcome = _outcome(*_checked(found, refine(found.solver, found.runs[0])))
    clock.lap("refine")
    return outcome


def _checked(found: SearchResult, run: Run) -> tuple[SearchResult, Run]:
    """Search and refine again without imputation, if that has failed."""
    strategy = found.solver.strategy
    if not has_misled(strategy, run):
        return found, run
    found = search(strategy.without_imputation(), strategy.options.rng)
    return found, refine(found.solver, found.runs[0])


def _outcome(found: SearchResult, run: Run) -> Outcome:
    """Denoise a refined run if that was asked for, and describe it."""
    (solver, runs, n_starts), strategy = found, found.solver.strategy
    data, options, core = strategy.data, strategy.options, strategy.core
    if options.denoise and not data.has_missing:
        run = denoised(solver, run)
    return Outcome.of(
        run,
        runs,
        options,
        n_starts=n_starts,
        core_shape=core.core.shape if core else data.shape,
        compression_error=core.relative(core.discarded) if core else 0.0,
        cancellation=run.best.cancellation,
        noise=_noise(strategy, run.best),
    )


def _noise(strategy: Strategy, model: Iterate) -> float:
    """The standard deviation of the noise, if the fit was under a learned prior."""
    data = strategy.data
    count = strategy.noise_count or data.size * strategy.options.denoise
    if not count:
        return 0.0
    variance = (
        model.posterior.noise
        if model.posterior
        else model.error**2 * data.energy / count
    )
    return variance**0.5 * data.scale
