"""How the runs on a route are stabilized, stopped and compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._linalg import Factors
from .._progress import progress
from .._solvers import bcd, stopping
from .._solvers.loop import Iterate, Run, Schedule, Stop, Watch
from . import policy
from .options import Options
from .routes.base import Route


@dataclass(frozen=True)
class Judge:
    route: Route
    #: Multiplies the stabilizer's strength.
    firmness: float = 1.0

    @property
    def options(self) -> Options:
        return self.route.options

    @cached_property
    def term_share(self) -> float:
        """One term's parameters per observation: the share of noise that it fits."""
        data = self.route.on_data.operand
        return sum(data.shape) / data.observations

    @cached_property
    def resolution(self) -> float:
        """The least relative gain that tells two models apart."""
        return policy.RESOLVED * self.options.rank * self.term_share

    @cached_property
    def strength(self) -> float:
        """The stabilizer's usual strength, whose bias is well below the noise."""
        return self.route.strength(policy.strength(self.term_share))

    @cached_property
    def schedule(self) -> Schedule:
        # With one free factor the problem is linear, and nothing can diverge.
        if not self.options.stabilize or len(self.options.free_modes) < 2:
            return Schedule()
        hidden = 1 - self.route.solver.operand.seen
        firmness = self.firmness * policy.gap_firmness(hidden, self.term_share)
        return Schedule(
            self.strength * firmness, policy.PLAIN_SWEEPS, policy.HIGH_CANCELLATION
        )

    @cached_property
    def stop(self) -> Stop:
        options = self.options
        if options.tol is not None:
            return stopping.on_change(options.tol)
        operand, floor = self.route.solver.operand, 0.0
        rate = policy.worthwhile(operand.cost(options.rank))
        if any(options.constraints) or options.method.update is bcd.update:
            # Such small steps would take hundreds of sweeps to fit the rounding.
            rate, floor = rate / policy.COORDINATE_PACE, options.exact_error
        rate = min(rate, self.resolution)
        noise = policy.NEAR_NOISE * operand.relative(operand.lost)

        def plateau(run: Run) -> bool:
            patience = policy.PATIENCE if run.best.error < noise else 1
            return stopping.has_levelled(run, rate / patience)

        stop = options.method.stop or plateau
        return lambda run: run.best.loss < floor or stop(run)

    def objective(self, run: Run) -> float:
        """What runs are compared by."""
        return run.best.objective(self.schedule.strength)

    def solve(self, start: Factors, limit: int, watch: Watch | None = None) -> Run:
        return self.advance(Run(Iterate(start), start), limit, watch)

    def advance(self, run: Run, limit: int, watch: Watch | None = None) -> Run:
        advance, solver = self.options.method.advance, self.route.solver
        with progress(self.options.verbose, "solve") as tick:
            return advance(
                solver, run, limit, self.stop, shown(tick, watch), self.schedule
            )


def shown(tick: Callable[[float], None], watch: Watch | None) -> Watch:
    """The same watch, which also moves a progress bar."""

    def both(current: Iterate) -> bool:
        tick(current.error)
        return watch is not None and watch(current)

    return both
