"""Stopping rules: the convergence criterion in step 11 of the paper's Algorithm 2.

An iteration's gain is the relative decrease of the objective. Its turn is the largest
angle by which a component moves, measured as a sine. A default fit stops when the gains
have stagnated and, if its budget of sweeps allows, the factors are still. No rule
depends on the clock.
"""

import tensorly as tl

from .._backend import Array, compiled
from .._linalg import TINY, Factors, hadamard, row_energies, row_products
from .loop import EXACT, Run, Stop

_SHORTEST_PLATEAU = 6
#: A single gain this many times below the plateau's rate ends a run.
_STALL = 300
#: The factors are still once the turn has been below this angle for this many sweeps.
STILL, _STILL_SWEEPS = 5e-4, 3
# A single sweep suffices if its turn is this many times smaller than `STILL`.
_ABRUPT = 20
# At its largest, the momentum averages over this many sweeps.
_MOMENTUM_SWEEPS = 20
# The direction of a component with less than this fraction of the energy is ignored.
_VANISHED = 1e-12


def never(run: Run) -> bool:
    return False


def on_change(tol: float) -> Stop:
    """TensorLy's rule: an iteration changed the relative error by less than `tol`."""
    return lambda run: run.change < tol


def on_gain(least: float) -> Stop:
    return lambda run: run.best.penalized < EXACT or run.gains[-1] < least


def on_plateau(rate: float) -> Stop:
    return lambda run: has_stagnated(run, rate)


def has_stagnated(run: Run, rate: float) -> bool:
    """Whether the second half of the run has gained less than `rate` per iteration.

    Unlike a test of one iteration, this continues through a swamp (a stretch of slow
    progress) that is short compared with the run, and it ends one that might never end.
    """
    gains, half = run.gains, len(run.gains) // 2
    if run.best.penalized < EXACT or gains[-1] < rate / _STALL:
        return True
    flat = len(gains) >= _SHORTEST_PLATEAU and sum(gains[-half:]) < half * rate
    # Gains grow again as a run leaves a saddle point, so they must not be rising.
    span = max(half // 2, 2)
    return flat and sum(gains[-span:]) <= sum(gains[-2 * span : -span])


def on_diminishing_return(least: float, projected: bool, expensive: bool) -> Stop:
    """Stop refining when the next sweep is predicted to gain less than `least`.

    `projected` says that the run begins at the optimum within the compressed space.
    Gains decay quickly at first and then slowly, so a geometric prediction is
    optimistic, and is used only if sweeps are `expensive`.
    """

    def stop(run: Run) -> bool:
        latest = run.gains[-1]
        if run.best.penalized < EXACT or latest < least:
            return True
        if len(run.gains) > 1:
            return expensive and latest * latest < least * run.gains[-2]
        # The first sweep corrects the compression error up to second order.
        return projected and latest * max(latest, 1) * run.turns[0] ** 2 < least

    return stop


def factors_still(run: Run) -> bool:
    """Whether the components have stopped changing direction."""
    turns = run.turns[-_STILL_SWEEPS:] or [1.0]
    if run.stalled:
        # Only the rejected step says how far they are from a fixed point.
        turns = turns[-1:]
    elif run.from_converged_core and len(run.turns) <= 2:
        # The first sweep corrects the compression error up to second order. So the next
        # turn is predicted from a geometric sequence that begins at 1.
        before, latest = [1.0, *turns][-2:]
        turns = [latest**2 / (before + TINY)]
    return run.best.penalized < EXACT or min(max(turns), turns[-1] * _ABRUPT) < STILL


def factors_converged(run: Run) -> bool:
    """The verdict on a finished run, which needs more evidence than stopping does."""
    # A drift on the core reappears in refinement only once the momentum has built up.
    too_soon = run.from_moving_run and len(run.turns) < _MOMENTUM_SWEEPS
    exact = run.best.penalized < EXACT
    return factors_still(run) and (exact or not too_soon)


def then_still(stop: Stop, sweeps: float) -> Stop:
    """Require still factors as well as `stop`, during the first `sweeps` sweeps."""

    def both(run: Run) -> bool:
        waits = len(run.turns) < sweeps and not (run.stalled or factors_still(run))
        return not waits and stop(run)

    return both


def turn(before: Factors, after: Factors) -> float:
    """The sine of the largest angle between a component before and after."""
    return float(_turn(before, after))


@compiled()
def _turn(before: Factors, after: Factors) -> Array:
    old, new = (hadamard(map(row_energies, factors)) for factors in (before, after))
    return largest_turn(before, after, old, new, 1 / (new.sum() + TINY))


def largest_turn(
    before: Factors, after: Factors, old: Array, new: Array, per_energy: Array
) -> Array:
    """`turn`, given the `old` and `new` energies. `per_energy` makes them fractions."""
    # Square roots come first, since a diverging trial's energies overflow in a product.
    norms = abs(old) ** 0.5 * abs(new) ** 0.5
    products = abs(hadamard(map(row_products, before, after)))
    cosines = tl.minimum(products, norms) / (norms + TINY)
    fractions = norms * per_energy
    sines = abs(1 - cosines**2) ** 0.5 * (fractions / (fractions + _VANISHED))
    return tl.max(sines, axis=-1)
