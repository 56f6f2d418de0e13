"""The robust loss, for data with outliers: minimize −Σ log p(√w (x − x̂)).

Distribution: p = (1 − π) t₅(σ) + π / L, a mixture of Student's t with 5 degrees of
freedom and of outliers that are uniform over a width L. The scale σ and the outlier
fraction π are learned (`_solvers/noise.py`), and w is the entry's weight. Link: the
identity. Domain: real x and x̂.

It is minimized by *rounds* of least squares on a cleaned tensor (`robust_rounds.py`).
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, to_host
from ..._compress.policy import SMALL
from ..._input.source import Source
from ..._linalg import Factors
from ..._operands.base import Operand
from ..._operands.blocks import Blocked
from ..._operands.dense.tensor import Dense
from ..._operands.entrywise import changed
from ..._operands.observed.mask_stats import mask_statistics
from ..._progress import Stopwatch, progress
from ..._solvers import stopping
from ..._solvers.constraints import without_penalties
from ..._solvers.loop import Iterate
from ..._solvers.mixed_precision import fits_single
from ..._solvers.noise import ModelResiduals, Sample
from ..._warnings import EmptySliceWarning, silenced, warn, warn_of_unsettled_scores
from .. import policy
from ..assembly import interrupts, to_cp, to_factors
from ..options import HostModel, Options
from ..output import Outcome, measured_error, with_report
from ..strategies.base import Strategy
from ..strategies.choice import choose_strategy
from .base import Fitted, Loss, Scoring
from .robust_rounds import Found, Rounds
from .squared import least_squares

# A preliminary fit only guides the next cleaning. A cold one is one run of at most so
# many sweeps.
_PRELIMINARY_SWEEPS = 20
# Up to so many rounds, if they are cheap, a fit continues until its factors converge.
_MOST_FACTOR_ROUNDS = 5
# The caller is warned if the model's error is above the first fraction of the median's,
# while that of least squares is below the second.
_EXPLAINS_NOTHING, _EXPLAINS_MOST = 0.95, 0.5
# With more than this fraction of the entries in whole fibres of outliers, components
# tend to fit parts of them.
_MOST_IN_FIBRES = 0.1
# Under noise only the crest of a ridge is classed as outliers. So the first fraction
# suffices if the second of the residual recurs along those fibres. A ridge that covers
# `_MOST_IN_FIBRES` gives about that, whatever the noise.
_SOME_IN_FIBRES, _MOST_RECURRING = 0.01, 0.3
# Scores are cheap, so their rounds continue until one gains less than this.
_SCORES_GAIN, _SCORES_ROUNDS = 1e-7, 200


class Robust(Loss):
    name = "robust"

    def check_source(self, source: Source) -> None:
        super().check_source(source)
        if source.is_sparse and source.mask is None:
            self.refuse(
                "a sparse tensor whose absent entries are zeros",
                'list the observed ones in mask, or use loss="poisson" for counts',
            )

    def fit(
        self, data: Blocked, options: Options, ranks: Sequence[int], clock: Stopwatch
    ) -> Iterator[Fitted]:
        sample = _sampled(data, options.rank, options.budget, lean=True)
        clock.lap("check")
        return (_fit(sample, replace(options, rank=r), clock.seconds) for r in ranks)

    def scores(self, problem: Scoring) -> Array:
        data, factors, mode, solve, budget, *_ = problem

        def refit(cleaned: Blocked, *_: Any) -> tuple[Factors, None]:
            # `_sampled` has already warned of any empty slices.
            with silenced(EmptySliceWarning):
                return [*factors[:mode], solve(cleaned), *factors[mode + 1 :]], None

        rounds = Rounds(_sampled(data, len(factors[0]), budget), refit, (mode,))
        later = rounds.after(rounds.start())
        for model, gain in itertools.islice(later, _SCORES_ROUNDS):  # noqa: B007
            if gain < _SCORES_GAIN:
                break
        else:
            warn_of_unsettled_scores(f"{_SCORES_ROUNDS} rounds")
        return model.factors[mode]

    def error(self, data: Blocked, factors: Factors) -> float:
        """The geometric mean likelihood under the data's median, over the model's."""
        sample = Sample.of(data)
        return math.exp(
            sample.full_neg_log_likelihood(factors)
            - sample.full_neg_log_likelihood(sample.median)
        )

    def complete_surrogate(self, fitted: Fitted, factors: Factors) -> Operand:
        noise = Sample.of(fitted.data).assess(factors).noise
        return changed(fitted.data, noise, factors).imputed(factors)


def _sampled(
    data: Blocked, rank: int, budget: int | None, lean: bool = False
) -> Sample:
    if data.has_missing:
        # This warns of any empty slices, so that the rounds need not.
        mask_statistics(data)
    return Sample.of(data, rank, budget, lean)


def _fit(sample: Sample, options: Options, seconds: dict[str, float]) -> Fitted:
    data, clock = sample.data, Stopwatch()
    refit, can_mask = partial(_refit, options), options.method.revisits
    rounds = Rounds(
        sample, refit, options.free_modes, can_mask, _in_single(data, options)
    )
    given = [to_factors(options.start, options, data)] if options.start else []
    model = rounds.start(*given)
    clock.lap("solve")
    model, errors, reason, still = _run_em(rounds, model, options)
    clock.lap("refine")
    _warn_of_doubtful_outliers(sample, model, rounds.plain)
    cp = to_cp(model.factors, options, data)
    error = measured_error(cp, options, data)
    outcome = model.record.outcome._replace(
        error=error,
        errors=[*errors[:-1], error] if errors else [],
        stop_reason=reason,
        factors_converged=still,
        n_starts=rounds.search.outcome.n_starts,
    )
    of_loss = {"loss": Robust.name, "outlier_share": sample.outlier_share(model)}
    cp = with_report(cp, outcome, seconds | clock.seconds, **of_loss)
    return Fitted(cp, rounds.search.outcome.solutions, data, noise=outcome.noise)


def _in_single(data: Blocked, options: Options) -> Dense | None:
    """A copy of a large tensor that takes half the time to clean and to fit."""
    if not isinstance(data, Dense) or data.size <= SMALL or options.dtype == "float32":
        return None
    # A caller's own tol may need double precision.
    if options.tol is not None or not fits_single(data.energy):
        return None
    return replace(data.in_single(), scale=data.scale)


class _Preliminary(NamedTuple):
    """The record of a preliminary fit, with what a further sweep needs."""

    outcome: Outcome
    strategy: Strategy
    iterate: Iterate


class _Finished(NamedTuple):
    outcome: Outcome


def _refit(
    options: Options, cleaned: Blocked, start: Found | None, preliminary: bool
) -> Found:
    """The least-squares fit of one round."""
    if start and preliminary:
        return _swept(cleaned, start[1])
    options = replace(options, tol=None, callback=None, verbose=False)
    if preliminary:
        sweeps = min(options.n_iter_max, _PRELIMINARY_SWEEPS)
        options = replace(options, n_starts=1, n_iter_max=sweeps)
        if not cleaned.has_missing:
            # The next round's sweep over the data refines it.
            options = replace(options, n_refine=0)
        # A penalty would shrink these early fits until true peaks pass for outliers.
        constraints = without_penalties(options.constraints)
        options = replace(options, constraints=constraints)
    if start:
        given = _as_init(start[0], options.free_modes, cleaned.scale)
        options = replace(options, start=given, init="given", n_starts=1)
    strategy = choose_strategy(cleaned, options).compress()
    outcome = least_squares(strategy, Stopwatch())
    if not preliminary:
        return outcome.factors, _Finished(outcome)
    # The copy leaves out the strategy's cached arrays, some as large as the data.
    record = _Preliminary(outcome, replace(strategy), Iterate(outcome.factors))
    return outcome.factors, record


def _swept(cleaned: Blocked, record: _Preliminary) -> Found:
    """Go on with a fit for one sweep, which costs about as much as the cleaning."""
    strategy, last = replace(record.strategy, data=cleaned), record.iterate
    if strategy.options.n_iter_max and strategy.options.free_modes:
        last = strategy.on_data(last, last.factors, 0.0, 0.0)
    return last.factors, record._replace(iterate=last)


def _as_init(factors: Factors, free: tuple[int, ...], scale: float) -> HostModel:
    """A model in the caller's units. It keeps the order and signs of its components."""
    units = [scale ** (1 / len(free)) if m in free else 1 for m in range(len(factors))]
    return np.ones(len(factors[0])), [to_host(f).T * u for f, u in zip(factors, units)]


def _run_em(
    rounds: Rounds, model: ModelResiduals, options: Options
) -> tuple[ModelResiduals, list[float], str, bool]:
    """Make rounds until they converge.

    Return the last model, each round's error, the stop reason, and whether the factors
    have converged.
    """
    sample, tol, errors, unconverged = rounds.sample, options.tol, [], 0
    if not options.free_modes:
        return model, [], "tol", True
    factor_rounds, still = 0.0, False
    if tol is None:
        cost = sample.data.cost(options.rank)
        tol = policy.least_gain(cost)
        sweeps = policy.sweep_budget(cost, sample.data.shape, options.rank)
        most = min(_MOST_FACTOR_ROUNDS, options.n_iter_max / 2)
        factor_rounds = min(sweeps / _PRELIMINARY_SWEEPS, most)
    monitor = partial(interrupts, options, sample.data)
    monitor(model.factors, sample.relative_error(model))
    before = model.factors
    later = itertools.islice(rounds.after(model), options.n_iter_max)
    with progress(options.verbose, "rounds") as tick:
        for model, gain in later:
            errors.append(sample.relative_error(model))
            tick(errors[-1])
            refit: Outcome = model.record.outcome
            converged = refit.stop_reason == "tol"
            turn, before = stopping.turn(before, model.factors), model.factors
            still = refit.factors_converged and turn < stopping.STILL
            if monitor(model.factors, errors[-1]):
                return model, errors, "callback", still
            # Once the cleaned tensor is fitted exactly, any gain is rounding.
            exact = refit.error < options.exact_error
            # If the refit's own factors did not converge, more rounds will not help.
            moving = refit.factors_converged and not still
            waits = moving and len(errors) < factor_rounds
            if tol and (exact or (gain < tol and not waits)) and converged:
                return model, errors, "tol", still
            unconverged = 0 if converged else unconverged + 1
            in_swamp = unconverged > 1
            if in_swamp and tol and options.n_iter_max > policy.PRELIMINARY_SWEEPS:
                # Further rounds would only add sweeps beyond n_iter_max.
                break
    return model, errors, "n_iter_max", still


def _warn_of_doubtful_outliers(
    sample: Sample, model: ModelResiduals, plain: ModelResiduals
) -> None:
    """Warn of two cases in which signal and outliers are confused.

    Narrow peaks far above a quiet baseline may all be classed as outliers, and outliers
    that recur in every slice may be fitted as signal.
    """
    of_median = sample.relative_error(sample.assess(sample.median))
    robust, squared = sample.relative_error(model), sample.relative_error(plain)
    if robust > _EXPLAINS_NOTHING * of_median and squared < _EXPLAINS_MOST * of_median:
        warn(
            'loss="robust" classed as outliers nearly all that least squares can fit. '
            'If that is your signal, use loss="squared" and hide bad entries with mask.'
        )
    elif any(
        whole > (_SOME_IN_FIBRES if recurring > _MOST_RECURRING else _MOST_IN_FIBRES)
        for whole, recurring in sample.along_fibres(model)
    ):
        warn(
            'Outliers fill whole fibres, as wide scatter ridges do. loss="robust" '
            "cannot tell so many from signal, so components may fit them; hide them "
            "with mask."
        )
