"""What a route offers to the search, the refinement and the output."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._linalg import Factors
from ..._operands.base import DEAR, Operand
from ..._operands.dense.compressed import Compressed
from ..._solvers import bcd, stopping
from ..._solvers.loop import Run, Schedule, Step, Stop, Watch
from ..._solvers.sweep import Rules, Sweep
from .. import policy
from ..options import Options


@dataclass(frozen=True)
class Route(ABC):
    """Factors pass in and out in its own coordinates; `lift` gives full-length ones.

    The defaults suit a route that solves on the data itself.
    """

    data: Operand
    options: Options
    #: Multiplies the stabilizer's strength.
    firmness: float = field(default=1.0, kw_only=True)

    @abstractmethod
    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        """Yield starts without end, the most promising first."""

    @abstractmethod
    def missing_terms(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        """Up to `count` terms fitted to the residual, and their energies."""

    @property
    def doubts_first_start(self) -> bool:
        """Whether the second is as likely to be the better."""
        return self.options.init == "random"

    @cached_property
    def on_data(self) -> Sweep:
        """A sweep over the full tensor."""
        return self.sweep_over(self.data)

    @cached_property
    def solver(self) -> Sweep:
        """The sweep with which starts are solved."""
        return self.on_data

    def lift(self, factors: Factors) -> Factors:
        return factors

    @property
    def exact(self) -> bool:
        """Whether the errors of `solver` are the true errors against the data."""
        return True

    @property
    def needs_refining(self) -> bool:
        """Whether sweeps over the data could add to what `solver` finds."""
        return False

    def refining_step(self) -> Step:
        return self.on_data

    @property
    def summary(self) -> tuple[float, tuple[int, ...]]:
        """The error of compression and the core's shape, for the report."""
        return 0.0, self.data.shape

    def stand_in(self, factors: Factors) -> Operand:
        """The cheapest complete tensor that acts as the data does on this model."""
        return self.data

    @property
    def least_growth(self) -> float:
        """How far terms must magnify rounding before the error is measured again."""
        # A source is read again only for more than the rounding of its own entries.
        return policy.REREAD_GROWTH if self.data.cost(1) >= DEAR else 0.0

    @property
    def observed(self) -> float:
        """The share of entries that are observed."""
        return 1.0

    @property
    def work(self) -> float:
        """Multiplications in a sweep of `solver`."""
        return self.data_work

    @property
    def data_work(self) -> float:
        """Multiplications in a sweep of refinement."""
        return self.data.cost(self.options.rank)

    def stands_out(self, run: Run, salience: float, energies: np.ndarray) -> bool:
        """Whether the strongest of the residual's terms is clearly no noise."""
        if self.is_noise(run):
            return salience > policy.CERTAIN
        # Behind a missing term comes noise, while real data falls off smoothly.
        behind = salience * float(energies.min() / energies.max())
        return salience > policy.FAINT and behind < policy.CERTAIN

    def is_hopeful(self, promise: float, share: float) -> bool:
        """Whether that term, with its `share` of the residual, is worth one repair."""
        if share < min(policy.STAKE, 1 / self.options.rank):
            return promise > 1
        return promise * max(share * self.options.rank, 1) > policy.PROMISE

    @property
    def noise_floor(self) -> float:
        """The error of a perfect model, where it is known in advance."""
        return 0.0

    @cached_property
    def chance(self) -> float:
        """The most of white noise's energy that one term explains, as a share."""
        shape = self.data.shape
        return self.term_share * sum(map(math.sqrt, shape)) ** 2 / sum(shape)

    def sweep_over(self, operand: Operand) -> Sweep:
        options = self.options
        modes = sorted(
            options.free_modes,
            key=lambda m: (bool(options.constraints[m]), operand.depth(m)),
        )
        updates = (options.constraints[m] or options.method.update for m in modes)
        rules = Rules(tuple(modes), tuple(updates))
        ridge = options.l2_reg
        if ridge and self.data.scale != 1 and rules.modes:
            # The penalty is on the caller's factors, not on the rescaled ones.
            change = (2 / len(rules.modes) - 2) * math.log(self.data.scale)
            ridge = math.exp(min(math.log(ridge) + change, 200.0))
        return Sweep(operand, rules, ridge)

    @cached_property
    def term_share(self) -> float:
        """One term's parameters per observation: the share of noise that it fits."""
        return sum(self.data.shape) / self.data.size / self.observed

    @cached_property
    def share(self) -> float:
        """The same for the model. Squared errors much closer than this are alike."""
        return self.options.rank * self.term_share

    @property
    def strength(self) -> float:
        """The stabilizer's usual strength, whose bias is well below the noise."""
        return policy.strength(self.term_share)

    @cached_property
    def schedule(self) -> Schedule:
        # With one free factor the problem is linear, and nothing can diverge.
        if not self.options.stabilize or len(self.options.free_modes) < 2:
            return Schedule()
        strength = self.strength * self.firmness
        return Schedule(strength, policy.PLAIN_SWEEPS, policy.HIGH_CANCELLATION)

    def rate(self, run: Run) -> float:
        """The gain per iteration below which a run is on a plateau."""
        rate = policy.worthwhile(self.work, run.best.error)
        if any(self.options.constraints) or self.options.method.update is bcd.update:
            rate /= policy.COORDINATE_PACE
        return min(rate, self.share * policy.RESOLVED)

    @cached_property
    def stop(self) -> Stop:
        if self.options.tol is not None:
            return stopping.on_change(self.options.tol)
        return self.options.method.stop or stopping.on_plateau(self.rate)

    def is_noise(self, run: Run) -> bool:
        """Whether most of the error is white noise, which hides gains that matter."""
        return run.best.loss < policy.NEAR_NOISE * self.noise_floor

    def objective(self, run: Run) -> float:
        """What runs are compared by."""
        return run.best.objective(self.schedule.strength)

    def solve(self, run: Run, limit: int, watch: Watch | None) -> Run:
        advance = self.options.method.advance
        return advance(self.solver, run, limit, self.stop, watch, self.schedule)


def summary_of(small: Compressed) -> tuple[float, tuple[int, ...]]:
    return small.relative(small.lost), small.core.shape
