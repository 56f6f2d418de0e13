"""When to stop. The rules use shapes, the rank and measured errors, never the clock."""

from collections.abc import Sequence

import tensorly as tl

from .._backend import Array, compiled
from .._linalg import TINY, Factors, conj, unit_rows
from .loop import Run, Stop

#: A relative error below this is an exact fit.
EXACT = 1e-12
_SHORTEST_PLATEAU = 6


def parameter_share(shape: Sequence[int], rank: int) -> float:
    """Parameters per entry, which is also the share of pure noise that a model fits.

    It is the scale of what can be resolved: models whose squared errors differ by
    much less than this are statistically the same.
    """
    share = float(rank * sum(shape))
    for length in shape:
        share /= length
    return share


def gain(run: Run, span: int = 1) -> float:
    """The relative fall in the objective over the last `span` iterations."""
    if len(run.objectives) <= span:
        return float("inf")
    return run.objectives[-1 - span] / (run.objectives[-1] + TINY) - 1


def on_change(tol: float) -> Stop:
    """TensorLy's rule: an iteration changed the relative error by less than `tol`."""
    return lambda run: gain(run) * (run.objectives[-1] + TINY) < tol > 0


def on_gain(least: float) -> Stop:
    return lambda run: run.objectives[-1] < EXACT or gain(run) < least


def on_plateau(rate: float) -> Stop:
    """Stop once the second half of the run has gained less than `rate` per iteration.

    Unlike a test on one iteration, this outlasts a slow stretch that is short
    compared with the run, and ends a crawl that could go on for ever.
    """
    stalled = on_gain(rate / 300)

    def stop(run: Run) -> bool:
        span = len(run.errors) // 2
        flat = gain(run, span) < span * rate
        return stalled(run) or (len(run.errors) >= _SHORTEST_PLATEAU and flat)

    return stop


def or_outrun(stop: Stop, leader: float) -> Stop:
    """Also stop a start that at its recent pace would not catch the `leader`."""

    def outrun(run: Run) -> bool:
        count = len(run.errors)
        behind = run.objectives[-1] / (leader + TINY) - 1
        return count >= _SHORTEST_PLATEAU and behind > max(gain(run, count // 2), 0)

    return lambda run: stop(run) or outrun(run)


def on_diminishing_return(worthwhile: float) -> Stop:
    """Stop refining when the next sweep is expected to gain less than `worthwhile`."""

    def stop(run: Run) -> bool:
        latest = gain(run)
        if run.objectives[-1] < EXACT or latest < worthwhile:
            return True
        if len(run.errors) > 1:
            return latest * min(latest / (gain(run, 2) - latest + TINY), 1) < worthwhile
        # The first sweep undoes the loss of compression up to second order.
        return (
            latest * float(_largest_turn(run.previous, run.best.factors)) < worthwhile
        )

    return stop


@compiled()
def _largest_turn(before: Factors, after: Factors) -> Array:
    """The squared sine of the angle through which a component moved, over all modes."""
    turns = sum(
        1 - tl.abs(tl.sum(conj(unit_rows(old)) * unit_rows(new), axis=1)) ** 2
        for old, new in zip(before, after)
    )
    return tl.max(turns)
