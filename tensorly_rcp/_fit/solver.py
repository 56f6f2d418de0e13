"""How least-squares runs are regularized, stopped and compared.

A *run* is the sequence of sweeps from one start. With `stabilize`, it minimizes the
relative error plus λ times a ridge penalty on the components' norms, which prevents
degeneracy (`_solvers/stabilizer.py`). By default it stops once its objective has
stagnated and, as far as the budget allows, its factors have converged too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from .._linalg import TINY, Factors
from .._operands.base import Operand
from .._progress import progress
from .._solvers import bcd, stopping
from .._solvers.loop import Iterate, Monitor, Run, Schedule, Stop
from . import policy
from .assembly import interrupts
from .options import Options
from .strategies.base import Strategy


@dataclass(frozen=True)
class LeastSquaresSolver:
    strategy: Strategy
    #: Whether runs continue after the error has stagnated, until the factors converge.
    converges_factors: bool = True

    @property
    def options(self) -> Options:
        return self.strategy.options

    @cached_property
    def dof_ratio(self) -> float:
        """The parameters of one component per observation."""
        return sum(self.strategy.data.shape) / self.strategy.observations

    @cached_property
    def significant_gain(self) -> float:
        """The least relative decrease of the error that tells two models apart."""
        return policy.SIGNIFICANT_GAIN * self.options.rank * self.dof_ratio

    @cached_property
    def strength(self) -> float:
        """The default λ, whose bias is well below the noise."""
        return self.strategy.strength(policy.strength(self.dof_ratio))

    @cached_property
    def schedule(self) -> Schedule:
        """The λ that runs use, and when it begins to apply."""
        # With one free factor the problem is linear, and nothing can diverge.
        if not self.options.stabilize or len(self.options.free_modes) < 2:
            return Schedule()
        missing = 1 - self.strategy.sweep.operand.effective_fraction
        for_missing = policy.missing_multiplier(missing, self.dof_ratio)
        strength = self.strength * for_missing
        return Schedule(strength, policy.PLAIN_SWEEPS, policy.HIGH_CANCELLATION)

    @property
    def stop(self) -> Stop:
        # Cached, it would refer to itself, and hold the data until Python collects it.
        options, sweep = self.options, self.strategy.sweep
        if options.tol is not None:
            return stopping.on_change(options.tol)
        rate, floor = policy.least_gain(sweep.operand.cost(options.rank)), 0.0
        if any(options.constraints) or options.method.update is bcd.update:
            # Coordinate descent would spend hundreds of sweeps on fitting the rounding.
            floor = options.exact_error

        def plateau(run: Run) -> bool:
            least = rate * min(self.signal_fraction(run) / policy.USUAL_SIGNAL, 1)
            return stopping.has_stagnated(run, min(least, self.significant_gain))

        stop = options.method.stop or stopping.then_still(plateau, self.factor_sweeps)
        return lambda run: run.best.penalized < floor or stop(run)

    def signal_fraction(self, run: Run) -> float:
        """The fraction of the squared error that a better model could remove.

        The compression error serves as the estimate of the noise. Under heavy noise, a
        large improvement in the signal is only a small gain in the total error.
        """
        return max(1 - (self._compression_error / (run.best.error + TINY)) ** 2, 0.0)

    @cached_property
    def _compression_error(self) -> float:
        operand = self.strategy.sweep.operand
        return operand.relative(operand.discarded)

    @cached_property
    def budget(self) -> float:
        operand, rank = self.strategy.sweep.operand, self.options.rank
        return policy.sweep_budget(operand.cost(rank), operand.shape, rank)

    @property
    def factor_sweeps(self) -> float:
        """Up to this many sweeps, a run continues until its factors converge."""
        return min(self.budget, self.options.n_iter_max / 2) * self.converges_factors

    def objective(self, run: Run) -> float:
        """The error with all penalties, by which runs are compared."""
        return run.best.objective(self.schedule.strength)

    def solve(self, start: Factors, limit: int, monitor: Monitor | None = None) -> Run:
        """A run of at most `limit` sweeps from `start`."""
        return self.advance([Run(Iterate(start), start)], limit, monitor)[0]

    def advance(
        self, runs: Sequence[Run], limit: int, monitor: Monitor | None = None
    ) -> list[Run]:
        """Continue each run until it stops or has made `limit` sweeps in all."""
        advance, sweep = self.options.method.advance, self.strategy.sweep
        with progress(self.options.verbose, "solve") as tick:
            monitor = with_progress(tick, monitor)
            return advance(sweep, runs, limit, self.stop, monitor, self.schedule)


def callback_monitor(
    options: Options, data: Operand, lift: Callable[[Factors], Factors] = list
) -> Monitor | None:
    """A monitor that shows each iterate to the caller's callback, if there is one."""
    if options.callback is None:
        return None
    return lambda it: interrupts(options, data, lift(it.factors), it.error)


def with_progress(tick: Callable[[float], None], monitor: Monitor | None) -> Monitor:
    """A monitor that advances a progress bar, and then calls `monitor`."""

    def both(current: Iterate) -> bool:
        tick(current.error)
        return monitor is not None and monitor(current)

    return both
