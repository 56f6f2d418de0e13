"""When to stop. The rules use shapes, the rank and measured errors, never the clock."""

import tensorly as tl

from .._backend import Array, compiled
from .._linalg import Factors, conj, unit_rows
from .loop import EXACT, Run, Stop

_SHORTEST_PLATEAU = 6
#: One iteration that gains this many times less than a plateau's rate ends a run.
_STALL = 300


def never(run: Run) -> bool:
    return False


def on_change(tol: float) -> Stop:
    """TensorLy's rule: an iteration changed the relative error by less than `tol`."""
    return lambda run: run.change < tol


def on_gain(least: float) -> Stop:
    return lambda run: run.best.loss < EXACT or run.gains[-1] < least


def on_plateau(rate: float) -> Stop:
    return lambda run: has_levelled(run, rate)


def has_levelled(run: Run, rate: float) -> bool:
    """Whether the second half of the run has gained less than `rate` per iteration.

    Unlike a test on one iteration, this outlasts a slow stretch that is short
    compared with the run, and ends a crawl that could go on for ever.
    """
    gains, half = run.gains, len(run.gains) // 2
    if run.best.loss < EXACT or gains[-1] < rate / _STALL:
        return True
    flat = len(gains) >= _SHORTEST_PLATEAU and sum(gains[-half:]) < half * rate
    # Gains grow again as a run leaves a saddle.
    span = max(half // 2, 2)
    return flat and sum(gains[-span:]) <= sum(gains[-2 * span : -span])


def on_diminishing_return(worthwhile: float, projected: bool, dear: bool) -> Stop:
    """Stop refining when the next sweep is expected to gain less than `worthwhile`.

    `projected` says that the run begins at the optimum within the compressed space.
    Gains fall fast at first and then slowly, so only `dear` sweeps count on a fall.
    """

    def stop(run: Run) -> bool:
        latest = run.gains[-1]
        if run.best.loss < EXACT or latest < worthwhile:
            return True
        if len(run.gains) > 1:
            return dear and latest * latest < worthwhile * run.gains[-2]
        # The first sweep undoes the loss of compression up to second order.
        turn = float(_largest_turn(run.previous, run.best.factors))
        return projected and latest * max(latest, 1) * turn < worthwhile

    return stop


@compiled()
def _largest_turn(before: Factors, after: Factors) -> Array:
    """The squared sine of the angle through which a component moved, over all modes."""
    turns = sum(
        1 - tl.abs(tl.sum(conj(unit_rows(old)) * unit_rows(new), axis=1)) ** 2
        for old, new in zip(before, after)
    )
    return tl.max(turns)
