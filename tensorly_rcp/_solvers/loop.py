"""The outer iteration of every solver: steps 3 and 11 of the paper's Algorithm 2.

    repeat
        Y = Xₖ + β (Xₖ − Xₖ₋₁)
        Xₖ₊₁ = step(Y)
    until the stopping rule holds

X stands for all factors, and the step, which forms Y itself, is usually a `Sweep`. This
is Nesterov extrapolation with an adaptive momentum β: if an extrapolated step raises
the objective, β is reduced and the step is redone from Xₖ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from .._backend import Array
from .._linalg import TINY, Factors
from . import stabilizer

#: A relative error below this is an exact fit.
EXACT = 1e-12
# The momentum grows after each accepted step, and is cut after a rejected one.
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _CUT = 0.5, 0.95, 1.15, 1.5


class Iterate(NamedTuple):
    """A model, with the quantities that the loop and the stopping rules need."""

    factors: Factors
    #: The relative error ‖X − X̂‖ / ‖X‖.
    error: float = math.inf
    #: The same, with the caller's penalties added to the squared error.
    penalized: float = math.inf
    #: The value of `stabilizer.regularizer`.
    regularizer: float = 0.0
    #: The measure of degeneracy: the sum of the components' energies (squared Frobenius
    #: norms) over the model's energy. It is large if components cancel each other.
    cancellation: float = 1.0
    #: Each component's energy; None if the model has not been evaluated.
    energies: Array = None
    #: Under a learned prior: the variational objective, which is minimized in place of
    #: `penalized`, and the posterior.
    free_energy: float | None = None
    posterior: Any = None
    #: The largest angle by which a component moved in the latest step, as its sine.
    turn: float = 1.0
    #: A bound on the rounding error of `error`.
    rounding: float = 0.0
    #: Whether it comes from products in single precision, and whether the gains of its
    #: run have become too small for that.
    is_single: bool = False
    needs_double: bool = False

    @property
    def misfit(self) -> float:
        """The objective without the stabilizer."""
        return self.penalized if self.free_energy is None else self.free_energy

    def objective(self, strength: float = 0.0) -> float:
        return stabilizer.objective(
            self.misfit, strength * self.regularizer, self.cancellation
        )


class Schedule(NamedTuple):
    """The stabilizer's strength, and when it starts to apply."""

    strength: float = 0.0
    #: It applies after `delay` iterations, or sooner if the run would otherwise stop at
    #: a degenerate model, meaning one above this `cancellation`.
    delay: int = 0
    cancellation: float = math.inf


@dataclass
class Run:
    """The state of the iteration from one start, which can be resumed."""

    best: Iterate
    #: The initialization, from which the run can be repeated.
    start: Factors = field(default_factory=list)
    #: The factors before the latest iteration.
    previous: Factors = field(default_factory=list)
    #: Per iteration: the error, the gain (the objective's relative decrease), the turn.
    errors: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    turns: list[float] = field(default_factory=list)
    #: The latest iteration's change in the penalized error.
    change: float = math.inf
    stop_reason: str = "n_iter_max"
    momentum: float = _FIRST_MOMENTUM
    #: The stabilizer's strength in the latest iteration.
    strength: float = 0.0
    #: Whether the latest step raised the objective, and is redone without momentum.
    overshot: bool = False
    #: Whether the latest step raised it even so, which leaves the run where it was.
    stalled: bool = False
    #: Whether it continues on the data from a run that converged on the core.
    from_converged_core: bool = False
    #: Whether it continues from a run whose factors were still moving.
    from_moving_run: bool = False


class Move(NamedTuple):
    """The arguments of one step."""

    current: Iterate
    previous: Factors
    momentum: float
    strength: float


class Step(ABC):
    """One iteration of a method."""

    @abstractmethod
    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate: ...

    def together(self, moves: Sequence[Move]) -> list[Iterate]:
        """The next iterate of each of several runs."""
        return [self(*move) for move in moves]


#: Whether a run is done.
Stop: TypeAlias = Callable[[Run], bool]
#: A callback that receives every iterate, and returns True to interrupt the run.
Monitor: TypeAlias = Callable[[Iterate], bool]

PLAIN = Schedule()


def iterate(
    step: Step,
    run: Run,
    limit: int,
    stop: Stop,
    monitor: Monitor | None = None,
    schedule: Schedule = PLAIN,
    accelerate: bool = True,
) -> Run:
    """Advance `run` until it stops or has `limit` iterations in all."""
    return iterate_together(step, [run], limit, stop, monitor, schedule, accelerate)[0]


def iterate_together(
    step: Step,
    runs: Sequence[Run],
    limit: int,
    stop: Stop,
    monitor: Monitor | None = None,
    schedule: Schedule = PLAIN,
    accelerate: bool = True,
) -> list[Run]:
    """Advance each run just as `iterate` would, with one call of `step` for all."""
    while active := [
        run
        for run in runs
        if len(run.errors) < limit and run.stop_reason == "n_iter_max"
    ]:
        moves = [_next_move(run, schedule, accelerate) for run in active]
        for run, move, trial in zip(active, moves, step.together(moves)):
            _record(run, trial, move.momentum)
            if run.overshot:
                continue
            if monitor is not None and monitor(run.best):
                run.stop_reason = "callback"
            elif stop(run):
                if _needs_stabilizer(run, schedule):
                    run.strength = schedule.strength
                else:
                    run.stop_reason = "tol"
    return list(runs)


def _next_move(run: Run, schedule: Schedule, accelerate: bool) -> Move:
    count, current = len(run.errors), run.best
    if count >= schedule.delay:
        run.strength = schedule.strength
    # The first step mostly corrects the start, so its direction is not extrapolated.
    if accelerate and count > 1 and not run.overshot:
        return Move(current, run.previous, run.momentum, run.strength)
    return Move(current, current.factors, 0.0, run.strength)


def _needs_stabilizer(run: Run, schedule: Schedule) -> bool:
    """Whether the run is at a degenerate model before the stabilizer has begun."""
    degenerate = run.best.cancellation > schedule.cancellation
    exact = run.best.penalized < EXACT
    return degenerate and not exact and run.strength < schedule.strength


def _record(run: Run, trial: Iterate, momentum: float) -> None:
    """Accept or reject a step, adapt the momentum, and record the progress."""
    current, strength = run.best, run.strength
    before, after = current.objective(strength), trial.objective(strength)
    run.overshot = bool(momentum) and after > before
    if run.overshot:
        run.momentum /= _CUT
        return
    if momentum:
        run.momentum = min(run.momentum * _GROWTH, _MOST_MOMENTUM)
    run.previous = current.factors
    # In a swamp, gains can be lost in rounding while the factors still move. Rejecting
    # a plain step for that would end the run.
    run.stalled = after > before + max(current.rounding, trial.rounding)
    run.best = best = current if run.stalled else trial
    run.change = abs(current.penalized - best.penalized) if after <= before else 0.0
    run.errors.append(best.error)
    run.turns.append(trial.turn)
    if before < math.inf:
        gain = (before - best.objective(strength)) / (best.objective() + TINY)
    else:
        gain = run.change / (best.penalized + TINY)
    run.gains.append(gain)
