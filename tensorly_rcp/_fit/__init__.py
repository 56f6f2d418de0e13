"""One fit: check the options, load the data, and pass it to the chosen loss.

The default loss is in `losses/squared.py`, which lists the steps that follow. The data
is loaded as an *operand*: a dense, sparse, incomplete or out-of-core tensor behind one
interface. `policy.py` defines the few other words that this folder uses.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._compress.plan import needs
from .._input.source import Source
from .._model.labels import Labels
from .._model.modes import without_names
from .._model.noise_level import with_noise
from .._operands.observed.mask_stats import mask_statistics
from .._progress import Stopwatch
from .._solvers.constraints import TABLE
from ..result import RandomizedCPTensor
from .assembly import to_callers_device
from .extension import extended
from .losses import LOSSES, Fitted, loss_named
from .options import Keywords, Options, check_missing, check_options


def configure(source: Source, rank: Any, given: Keywords) -> Options:
    """The options, checked against their loss as well."""
    given = with_indices(given, source.labels)
    loss = loss_named(given.loss)
    loss.check_source(source)
    options = check_options(source, rank, given)
    loss.check_keywords(given, options)
    as_given = loss.readable(source, options.structured) is source
    return options if as_given else planned_for(source, options, [options.rank])


def planned_for(source: Source, options: Options, ranks: Sequence[int]) -> Options:
    """The options, with the plan's memory estimate for another source or more ranks."""
    source = LOSSES[options.loss].readable(source, options.structured)
    plan, kept = options.plan, sum(ranks) if options.compares_starts else 0
    estimate = needs(source, plan, options.rank, kept=kept, init=options.init)
    return replace(options, plan=replace(plan, needs=estimate))


def with_indices(given: Keywords, labels: Labels | None) -> Keywords:
    """The same keywords, with an index for each mode that was given by name."""
    lists = ("compress_modes", "fixed_modes", "non_negative", "orthogonal")
    # In any other constraint, a list holds values and not modes.
    dicts = [name for name in TABLE if isinstance(getattr(given, name), Mapping)]
    changes = {n: without_names(getattr(given, n), n, labels) for n in (*lists, *dicts)}
    return given.replace(**changes)


def fit(source: Source, options: Options, ranks: Sequence[int]) -> Iterator[Fitted]:
    """Fit each rank, with the source's backend active.

    The options come from `configure` or `planned_for`, with this source.
    """
    clock, loss = Stopwatch(), LOSSES[options.loss]
    source = loss.readable(source, options.structured)
    data = source.load(options.plan.needs, options.verbose)
    check_missing(options, data.has_missing)
    if options.start:
        options = replace(options, start=extended(options.start, data))
    clock.lap("check")
    if callback := options.callback:
        options = replace(
            options, callback=lambda cp, e: callback(to_callers_device(cp, source), e)
        )
    for fitted in loss.fit(data, options, ranks, clock):
        to_callers_device(_with_mask_facts(fitted, options), source)
        yield fitted


def _with_mask_facts(fitted: Fitted, options: Options) -> RandomizedCPTensor:
    """Record the noise level, and the slices whose factor rows are not estimates."""
    strategy, model = fitted.strategy, fitted.model
    if not fitted.data.has_missing:
        return with_noise(model, fitted.noise)
    known = strategy.mask_stats if strategy else None
    mask_stats = known or mask_statistics(fitted.data, checked=True)
    empty = tuple(
        (mode, len(observed), tuple(np.flatnonzero(~observed).tolist()))
        for mode, observed in mask_stats.slices.items()
        if mode in options.free_modes
    )
    model.report = replace(model.report, _empty_slices=empty)
    return with_noise(model, fitted.noise, mask_stats.typical)
