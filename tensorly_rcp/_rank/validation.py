"""The error of each rank on entries that its fit has not seen."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from .._compress.plan import needs
from .._fit import fit
from .._fit.assembly import from_cp
from .._fit.options import Options
from .._input.masks.split import RandomSplit
from .._input.source import Source


def check_can_hold_out(source: Source, options: Options) -> None:
    if source.is_compressed:
        raise ValueError("held_out needs the full tensor, not a compressed one.")
    if not options.method.revisits:
        raise ValueError(
            'method="deflation" cannot leave out the entries that held_out hides; '
            'use method="bcd" or "als".'
        )


def held_out_errors(
    source: Source, options: Options, ranks: Sequence[int], share: float
) -> dict[int, float]:
    """Hide `share` of the observed entries, fit the rest, and measure on the hidden."""
    hidden = RandomSplit.draw(source.shape, share, options.rng)
    training = source.within(hidden.complement())
    # The callback follows only the fits whose models are returned.
    options = replace(options, callback=None)
    with warnings.catch_warnings():
        # The fit on all entries has already named the slices that `mask` empties.
        warnings.filterwarnings("ignore", "mask hides all of")
        models = [fitted.model for fitted in fit(training, options, ranks)]
    test = source.within(hidden)
    data = test.load(needs(test, options.plan, options.rank), options.verbose)
    if not data.energy:
        raise ValueError(
            f"held_out={share} hid no entry other than zeros; give a larger share."
        )
    return {
        rank: data.relative(data.precise_residual(from_cp(model, options, data)))
        for rank, model in zip(ranks, models)
    }
