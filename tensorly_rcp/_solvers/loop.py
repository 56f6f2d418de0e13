"""The one loop that every method and every stage runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from .._linalg import Factors

# Momentum grows while it helps and is cut back when it overshoots.
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _CUT = 0.5, 0.9, 1.15, 1.5


class Iterate(NamedTuple):
    factors: Factors
    #: The relative error.
    error: float = math.inf
    #: What the solver lowers: the error with any penalty, on the same scale.
    objective: float = math.inf


@dataclass
class Run:
    """The state of a loop, and afterwards its outcome."""

    best: Iterate
    #: The factors before the latest iteration.
    previous: Factors
    errors: list[float] = field(default_factory=list)
    #: The objective at the start, if it was known, and after each iteration.
    objectives: list[float] = field(default_factory=list)
    stop_reason: str = "n_iter_max"


#: Maps (current factors, previous factors, momentum) to the next iterate.
Step: TypeAlias = Callable[[Factors, Factors, float], Iterate]
#: Whether a run is done.
Stop: TypeAlias = Callable[[Run], bool]
#: Sees every iterate, and returns True to interrupt.
Watch: TypeAlias = Callable[[Iterate], bool]


def iterate(
    step: Step,
    start: Iterate,
    limit: int,
    stop: Stop,
    watch: Watch | None = None,
    accelerate: bool = True,
) -> Run:
    """Repeat `step`, with Nesterov momentum that is undone if the objective rises."""
    run = Run(start, start.factors)
    if start.objective < math.inf:
        run.objectives.append(start.objective)
    momentum = _FIRST_MOMENTUM
    for count in range(limit):
        # The first step mostly repairs the start, so it is no direction to follow.
        push = momentum if accelerate and count > 1 else 0.0
        current = run.best
        trial = step(current.factors, run.previous, push)
        if push and trial.objective > current.objective:
            momentum /= _CUT
            trial = step(current.factors, current.factors, 0.0)
        elif push:
            momentum = min(momentum * _GROWTH, _MOST_MOMENTUM)
        run.previous = current.factors
        run.best = trial if trial.objective <= current.objective else current
        run.errors.append(run.best.error)
        run.objectives.append(run.best.objective)
        if watch is not None and watch(run.best):
            run.stop_reason = "callback"
            break
        if stop(run):
            run.stop_reason = "tol"
            break
    return run
