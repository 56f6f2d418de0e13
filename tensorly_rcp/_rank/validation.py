"""The error of each rank on entries that its fit has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._compress.plan import needs
from .._fit import fit, planned_for
from .._fit.assembly import from_cp
from .._fit.losses import LOSSES
from .._fit.options import Options
from .._input.arguments import checks as check
from .._input.masks.split import GivenSplit, RandomSplit
from .._input.source import Source
from .._operands.blocks import Blocked, Partials, Window
from .._operands.observed.mask_stats import slice_counts
from .._warnings import EmptySliceWarning, silenced, warn


class HeldOut(NamedTuple):
    #: The fraction of the observed entries that is held out; 0 for none.
    fraction: float
    #: The caller's split, or None for a random one.
    split: GivenSplit | None = None


def check_held_out(value: Any, source: Source, options: Options) -> HeldOut:
    if not (getattr(value, "shape", ()) or isinstance(value, list | tuple)):
        fraction = 0.0 if value is None else check.fraction(value, "held_out")
        if fraction:
            _check_can_hold_out(source, options)
        return HeldOut(fraction)
    _check_can_hold_out(source, options)
    split = GivenSplit.open(value, "held_out", source.tensor)
    hidden, kept = (
        _nonzero(source.within(part), options).sum_blocks(_counts, "count")
        for part in (split, split.complement())
    )
    for mode, (tested, trained) in enumerate(zip(hidden, kept)):
        if count := np.count_nonzero((tested > 0) & (trained == 0)):
            warn(
                f"held_out takes all that is observed of {count} slice(s) of mode "
                f"{mode}, which no rank can then predict; leave each some entries.",
                EmptySliceWarning,
            )
    return HeldOut(float(hidden[0].sum() / (hidden[0] + kept[0]).sum()), split)


def _check_can_hold_out(source: Source, options: Options) -> None:
    if source.is_compressed:
        raise ValueError("held_out needs the full tensor, not a compressed one.")
    if not options.method.revisits:
        raise ValueError(
            'method="deflation" cannot leave out the entries that held_out hides; '
            'use method="bcd" or "als".'
        )


def held_out_errors(
    source: Source, options: Options, ranks: Sequence[int], held_out: HeldOut
) -> dict[int, float]:
    """Hold out some observed entries, fit the rest, and measure the held-out error."""
    fraction, given = held_out
    hidden = given or RandomSplit.draw(source.shape, fraction, options.rng)
    training = source.within(hidden.complement())
    # The callback follows only the fits whose models are returned.
    options = planned_for(training, replace(options, callback=None), ranks)
    # The fit on all entries has already named the slices that `mask` empties.
    with silenced(EmptySliceWarning):
        models = [fitted.model for fitted in fit(training, options, ranks)]
    data = _nonzero(source.within(hidden), options)
    return {
        rank: LOSSES[options.loss].error(data, from_cp(model, options, data))
        for rank, model in zip(ranks, models)
    }


def _nonzero(side: Source, options: Options) -> Blocked:
    """Load one side of the split. It must be nonzero, or no relative error exists."""
    data = side.load(needs(side, options.plan, options.rank), options.verbose)
    if not (data.has_missing and data.energy):
        raise ValueError(
            "held_out must take some observed entries other than zeros, and leave "
            "some; give another fraction, or True for each entry to hold out."
        )
    return data


def _counts(block: Any, window: Window) -> Partials:
    return [slice_counts(block, window, mode) for mode in range(len(window))]
