"""Solve on the core: screen starts on a few slices, and converge the best on all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._fit.multistart import multistart
from .._linalg import TINY, Factors, row_energies
from .._solvers import loop, stopping
from .._solvers.loop import Iterate, Monitor, Run, Schedule, Stop
from . import signs, starts
from .als import DirectFitting
from .core import Core

# Starts are screened on at most so many slices.
_SCREENED = 64
# A start of mixed signs finds them again so many times, after so many iterations each.
_SIGNINGS, _BETWEEN = 5, 4
# The signs of a converged run are corrected at most so many times.
_CORRECTIONS = 5
# Starts come in groups of this size, whose scores have one sign or mixed signs in turn.
# The second kind gains quickly and often stalls, so it is screened apart.
_GROUP, _MOST_GROUPS = 4, 8
# A further pair of groups follows if the misfit is this fraction of the squared error,
# unless the best two differ by less than this fraction of the misfit. But if it is all
# of the error, an exact fit may exist, and their agreement does not suffice.
_WORTHWHILE, _SAME = 0.01, 0.01
# A misfit up to this multiple of what noise would leave is noise.
_LIKE_NOISE = 2
# Mixed signs must gain so many variances of the noise in each slice, which is five
# standard deviations. Where profiles change their shape, flipping signs also removes up
# to three quarters of the misfit. So it must remove so many times what it leaves.
_SIGNIFICANT, _DECISIVE = 25, 10


class Flipped(Run):
    """A run whose scores were given mixed signs, and did not reach them by ALS."""


@dataclass(frozen=True)
class Solver:
    step: DirectFitting
    stop: Stop
    #: The most iterations of a run.
    limit: int
    #: The number of observed entries in the slices of the core.
    observations: float
    schedule: Schedule = loop.PLAIN
    monitor: Monitor | None = None
    #: Up to so many iterations, a run goes on after `stop` until A and C are still.
    patience: int = 0
    #: The `usual_direction` of the scores, if it is not that of the run itself.
    usual: np.ndarray | None = None

    @property
    def core(self) -> Core:
        return self.step.core

    def on(self, core: Core) -> Self:
        """The same solver on another core, or on that of some slices."""
        observations = self.observations * len(core.slices) / len(self.core.slices)
        step = replace(self.step, core=core)
        return replace(self, step=step, observations=observations)

    def advance(self, runs: Sequence[Run], limit: int) -> list[Run]:
        if limit == 0:
            return [replace(r, best=self.step.measure(r.best.factors)) for r in runs]
        rules = (
            stopping.then_still(self.stop, self.patience),
            self.monitor,
            self.schedule,
        )
        return loop.iterate_together(self.step, runs, limit, *rules)

    def objective(self, run: Run) -> float:
        return run.best.objective(self.schedule.strength)

    def solve(self, start: Factors, strength: float = 0.0, done: int = 0) -> Run:
        """A run that has `done` fewer iterations, and begins with this ridge."""
        run = Run(Iterate(start), strength=strength)
        return self.advance([run], self.limit - done)[0]

    def squared(self, run: Run) -> float:
        return run.best.error**2 * self.core.energy

    def penalty(self, run: Run) -> float:
        """What mixed signs must gain in a slice, to be more than a fit to its noise."""
        return _SIGNIFICANT * self.squared(run) / self.observations

    def misfit(self, run: Run) -> float:
        """The part of the squared error that is neither noise nor beyond any model.

        No model beats the truncated SVD of the stacked slices. PARAFAC2 has
        R (R − 1) / 2 fewer parameters for each slice, and so leaves more noise.
        """
        core, (rank, count) = self.core, run.best.factors[0].shape
        floor = core.energy - (core.leading(rank)[0] ** 2).sum()
        noise = count * rank * (rank - 1) / 2 * floor / self.observations
        rounding = 1e-14 * core.energy
        return max(self.squared(run) - floor - _LIKE_NOISE * noise - rounding, 0.0)

    def usual_for(self, run: Run) -> np.ndarray:
        if self.usual is not None:
            return self.usual
        return signs.usual_direction(run.best.factors[0])

    def mixed(self, run: Run) -> int:
        """The number of slices whose scores have mixed signs."""
        return int(signs.are_mixed(run.best.factors[0], self.usual_for(run)).sum())

    def cost(self, run: Run) -> float:
        """The squared objective, and the price of mixed signs."""
        price = self.mixed(run) * self.penalty(run)
        if price and isinstance(run, Flipped):
            price += _DECISIVE * self.misfit(run)
        return self.objective(run) ** 2 * self.core.energy + price


def search(
    solver: Solver, rank: int, init: str, count: int | None, rng: np.random.Generator
) -> tuple[Run, int]:
    """The best run on all slices, and the number of starts."""
    few = replace(solver.on(_sample(solver.core, rank, rng)), patience=0)
    count = count or (1 if init == "svd" else None)
    sizes = [(count + 1) // 2, count // 2] if count else [_GROUP] * _MOST_GROUPS
    runs: list[Run] = []
    for index, size in enumerate(filter(None, sizes)):
        mixed = index % 2 == 1 and not solver.step.is_non_negative(0)
        kinds = ["rotated" if n % 2 and not mixed else "whitened" for n in range(size)]
        if index < 2 and init != "random":
            kinds[0] = "svd" if init == "svd" and index == 0 else "joint"
        group = [_start(few, rank, kind, mixed, rng) for kind in kinds]
        new = _signed(few, group) if mixed else [Run(Iterate(f)) for f in group]
        best = multistart(few, new, few.limit, count or 1)[0]
        runs.append(with_best_signs(few, best))
        runs.sort(key=few.cost)
        if not count and _suffice(few, runs):
            break
    tried = sum(sizes[: len(runs)])
    best = runs[0]
    if few.core is not solver.core:
        best = extended(solver, best.best.factors, few.penalty(best), best.strength)
    elif len(best.errors) < min(solver.patience, solver.limit):
        best.stop_reason = "n_iter_max"
        best = solver.advance([best], solver.limit)[0]
    return best, tried


def _suffice(solver: Solver, runs: list[Run]) -> bool:
    """Whether the groups so far, whose `runs` are sorted, leave little to be found."""
    misfit = solver.misfit(runs[0])
    if not misfit or len(runs) % 2:
        return not misfit
    share = misfit / solver.squared(runs[0])
    confirmed = solver.cost(runs[1]) < solver.cost(runs[0]) + _SAME * misfit
    # If even the best ran out of iterations, it needs more of those and not of starts.
    unfinished = runs[0].stop_reason != "tol"
    return unfinished or share < _WORTHWHILE or (confirmed and share < 1 - _WORTHWHILE)


def extended(
    solver: Solver, factors: Factors, penalty: float = 0.0, strength: float = 0.0
) -> Run:
    """A run on the solver's slices, from a model of other ones."""
    (own, h, c), core = factors, solver.core
    usual = signs.usual_direction(own)
    a, free = starts.sizes(core, h, c), not solver.step.is_non_negative(0)
    a = a * starts.sign(usual) if free else a
    runs = [solver.solve([a, h, c], strength)]
    if free and signs.are_mixed(own, usual).any():
        signed = signs.best(core, [a, h, c], usual, penalty)
        runs.append(Flipped(**vars(solver.solve([signed, h, c], strength))))
    return with_best_signs(solver, min(runs, key=solver.cost))


def with_best_signs(solver: Solver, run: Run) -> Run:
    """Correct the signs of a run's scores, and converge it again, while that helps."""
    for _ in range(0 if solver.step.is_non_negative(0) else _CORRECTIONS):
        if len(run.errors) >= solver.limit:
            break
        a, h, c = run.best.factors
        usual, penalty = solver.usual_for(run), solver.penalty(run)
        signed = signs.best(solver.core, [a, h, c], usual, penalty)
        if np.array_equal(signed, a):
            break
        new = solver.solve([signed, h, c], run.strength, len(run.errors))
        if isinstance(run, Flipped) or solver.mixed(new) > solver.mixed(run):
            new = Flipped(**vars(new))
        if solver.cost(new) >= solver.cost(run):
            break
        run = replace(new, errors=run.errors + new.errors)
    return run


def _sample(core: Core, rank: int, rng: np.random.Generator) -> Core:
    """Slices drawn by leverage, so that a rare component is among them."""
    if len(core.slices) <= _SCREENED:
        return core
    values, vectors = core.leading(rank)
    odds = row_energies(core.slices @ (vectors.T / values)).sum(1) + TINY
    return core.subset(rng.choice(len(odds), _SCREENED, False, odds / odds.sum()))


def _start(
    solver: Solver, rank: int, kind: str, mixed: bool, rng: np.random.Generator
) -> Factors:
    c = starts.loadings(solver.core, rank, kind, rng)
    if solver.step.is_non_negative(2):
        c = starts.non_negative(c)
    if kind in ("svd", "rotated") and not mixed:
        return starts.plain(solver.core, c)
    return starts.completed(solver.core, c, mixed)


def _signed(solver: Solver, group: list[Factors]) -> list[Run]:
    """Alternate between a few iterations, and the signs that their C implies."""
    core, brief = solver.core, replace(solver, stop=stopping.never)
    for _ in range(_SIGNINGS):
        runs = [Run(Iterate(start)) for start in group]
        runs = brief.advance(runs, min(_BETWEEN, solver.limit))
        group = [starts.completed(core, run.best.factors[2], True) for run in runs]
    return [Flipped(Iterate(start)) for start in group]
