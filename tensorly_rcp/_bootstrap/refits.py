"""The starts of a resample, and its fit by the ordinary solver, for any problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backend import to_host
from .._fit import configure, fit
from .._fit.losses import LOSSES
from .._fit.options import Keywords, Options
from .._input.source import Source
from .._input.subset import subset
from .._model.components import vanished
from .._warnings import silenced
from ..result import RandomizedCPTensor
from .spread import Batch, batch_of, spread

# So many random starts look for rivals, and the best few of those are kept.
_TRIES, _MOST_RIVALS = 4, 2
# Two fits are the same minimum if all their components have this congruence.
_SAME = 0.95


def with_rivals(
    model: RandomizedCPTensor, source: Source, mode: int, options: Options
) -> list[RandomizedCPTensor]:
    """The model, followed by the best of the data's other local minima.

    In some resamples one of those is the better fit. A fit from the model alone would
    never reach it, and so would make the model seem more stable than it is.
    """
    starts = [model]
    if model.report.n_starts == 1 or options.start:
        return starts
    options = replace(options, init="random", n_starts=1, callback=None, verbose=False)
    with silenced(UserWarning):
        fits = fit(source, options, [options.rank] * _TRIES)
        found = [(LOSSES[options.loss].score(f, options).error, f.model) for f in fits]
    for _, cp in sorted(found, key=lambda pair: pair[0]):
        matches = (spread(cp, mode, [batch_of(known, mode)])[1] for known in starts)
        if all((match[0] < _SAME)[~vanished(cp)].any() for match in matches):
            starts.append(cp)
    return starts[: 1 + _MOST_RIVALS]


def refit(
    source: Source,
    starts: Sequence[RandomizedCPTensor],
    mode: int,
    rows: np.ndarray,
    given: Keywords,
) -> Batch:
    """The best fit, from any of `starts`, of the samples `rows`."""
    # In their own order, the samples still suit a constraint on their shape.
    rows = np.sort(rows)
    resample = subset(source, mode, rows, copy=given.max_memory is None)
    given = given.replace(n_starts=1, callback=None, verbose=False)

    def fit_from(start: RandomizedCPTensor) -> tuple[float, RandomizedCPTensor]:
        factors = [to_host(factor) for factor in start.factors]
        factors[mode] = factors[mode][rows]
        own = given.replace(init=(to_host(start.weights), factors))
        options = configure(resample, start.rank, own)
        fitted = next(fit(resample, options, [start.rank]))
        return LOSSES[options.loss].score(fitted, options).error, fitted.model

    # The model's own fit has given whatever warnings the data deserves.
    with silenced(UserWarning):
        _, best = min(map(fit_from, starts), key=lambda pair: pair[0])
    return batch_of(best, mode)
