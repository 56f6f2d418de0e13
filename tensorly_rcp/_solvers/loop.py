"""The one loop that every method and every stage runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from .._backend import Array
from .._linalg import TINY, Factors

#: A relative error below this is an exact fit.
EXACT = 1e-12
# Momentum grows while it helps and is cut back when it overshoots.
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _CUT = 0.5, 0.95, 1.15, 1.5


class Iterate(NamedTuple):
    factors: Factors
    #: The relative error.
    error: float = math.inf
    #: The error with the caller's penalty, if there is one, on the same scale.
    loss: float = math.inf
    #: What the stabilizer penalizes: the terms' sizes, as `stabilizer.bulk` sums them.
    bulk: float = 0.0
    #: The terms' energy over the model's.
    cancellation: float = 1.0
    #: Each term's energy.
    energies: Array = None
    #: Under a learned prior: what is lowered in place of the loss, and the `Belief`.
    bound: float | None = None
    belief: Any = None

    def objective(self, strength: float = 0.0) -> float:
        return (self.loss if self.bound is None else self.bound) + strength * self.bulk


class Schedule(NamedTuple):
    """The stabilizer's strength, which applies once a run shows a need for it."""

    strength: float = 0.0
    #: It begins after this many iterations, or if a run ends above this cancellation.
    delay: int = 0
    cancellation: float = math.inf


@dataclass
class Run:
    """The state of a loop, from which it can go on, and afterwards its outcome."""

    best: Iterate
    #: The factors from which it can be repeated.
    start: Factors = field(default_factory=list)
    #: The factors before the latest iteration.
    previous: Factors = field(default_factory=list)
    #: Per iteration: the error, and the objective's relative fall.
    errors: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    #: The latest iteration's change in the loss.
    change: float = math.inf
    stop_reason: str = "n_iter_max"
    momentum: float = _FIRST_MOMENTUM
    #: The stabilizer's strength in the latest iteration.
    strength: float = 0.0


#: Maps (current iterate, previous factors, momentum, strength) to the next iterate.
Step: TypeAlias = Callable[[Iterate, Factors, float, float], Iterate]
#: Whether a run is done.
Stop: TypeAlias = Callable[[Run], bool]
#: Sees every iterate, and returns True to interrupt.
Watch: TypeAlias = Callable[[Iterate], bool]

PLAIN = Schedule()


def iterate(
    step: Step,
    run: Run,
    limit: int,
    stop: Stop,
    watch: Watch | None = None,
    schedule: Schedule = PLAIN,
    accelerate: bool = True,
) -> Run:
    """Advance `run` until it stops or has `limit` iterations in all."""
    while len(run.errors) < limit and run.stop_reason == "n_iter_max":
        count = len(run.errors)
        if count >= schedule.delay:
            run.strength = schedule.strength
        # The first step mostly repairs the start, so it is no direction to follow.
        _advance(run, step, run.momentum if accelerate and count > 1 else 0.0)
        if watch is not None and watch(run.best):
            run.stop_reason = "callback"
        elif stop(run):
            if run.strength < schedule.strength and _cancels(run.best, schedule):
                run.strength = schedule.strength
            else:
                run.stop_reason = "tol"
    return run


def _cancels(best: Iterate, schedule: Schedule) -> bool:
    return best.cancellation > schedule.cancellation and best.loss >= EXACT


def _advance(run: Run, step: Step, push: float) -> None:
    """One step with Nesterov momentum, redone without it if the objective rises."""
    current, strength = run.best, run.strength
    before = current.objective(strength)
    trial = step(current, run.previous or current.factors, push, strength)
    if push and trial.objective(strength) > before:
        run.momentum /= _CUT
        trial = step(current, current.factors, 0.0, strength)
    elif push:
        run.momentum = min(run.momentum * _GROWTH, _MOST_MOMENTUM)
    run.previous = current.factors
    run.best = best = trial if trial.objective(strength) <= before else current
    run.change = abs(current.loss - best.loss)
    run.errors.append(best.error)
    if before < math.inf:
        gain = (before - best.objective(strength)) / (best.objective() + TINY)
    else:
        gain = run.change / (best.loss + TINY)
    run.gains.append(gain)
