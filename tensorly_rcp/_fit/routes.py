"""The ways from data to a model. One is chosen, and nothing later asks which."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._compress import Compression, compress_operand
from .._compress.plan import Plan, plan_for_starts
from .._compress.policy import SMALL
from .._linalg import Factors
from .._operands.base import Operand
from .._operands.blocks import Blocked
from .._operands.compressed import Bases, lift
from .._operands.dense import Dense
from .._solvers import stopping
from .._solvers.deflation import deflate
from .._solvers.loop import Iterate, Run, Step, Stop, Watch, iterate
from .._solvers.sweep import Rules, Sweep
from . import imputation, policy
from .options import Options


@dataclass(frozen=True)
class Route:
    """The compressed route: solve on the core, then lift. The others vary it.

    Factors pass in and out in its own coordinates; `lift` gives full-length ones.
    """

    data: Operand
    compression: Compression
    options: Options
    #: Seeds the compressions of imputation.
    seed: int

    #: How many other starts must match the best to confirm it.
    witnesses = 1
    #: The factor by which a solution must beat the last to count as a new one.
    novelty = 1 + policy.SAME
    most_starts = policy.MOST_STARTS

    @cached_property
    def on_data(self) -> Sweep:
        """A sweep over the full tensor."""
        options = self.options
        rules = Rules(options.method.update, options.free_modes, options.non_negative)
        ridge = options.l2_reg
        if ridge and self.data.scale != 1 and rules.modes:
            # The penalty is on the caller's factors, not on the rescaled ones.
            change = (2 / len(rules.modes) - 2) * math.log(self.data.scale)
            ridge = math.exp(min(math.log(ridge) + change, 200.0))
        return Sweep(self.data, rules, ridge)

    @cached_property
    def _full_length(self) -> tuple[int, ...]:
        """Modes whose factors are solved at full length, not in the core's basis."""
        if self.options.start:
            return tuple(range(len(self.data.shape)))
        return self.options.non_negative

    def _bases(self, full_length: bool) -> Bases:
        bases = enumerate(self.compression.approximation.bases)
        return tuple(
            q if (m in self._full_length) == full_length else None for m, q in bases
        )

    @cached_property
    def core_bases(self) -> Bases:
        """The bases that stand between the solver's factors and the core."""
        return self._bases(True)

    @cached_property
    def on_core(self) -> Sweep:
        operand: Operand = replace(
            self.compression.approximation, bases=self.core_bases
        )
        return replace(self.on_data, operand=operand)

    @property
    def solver(self) -> Sweep:
        """The sweep with which starts are solved."""
        return self.on_core

    @property
    def exact(self) -> bool:
        """Whether the errors of `solve` are the true errors against the data."""
        return all(q is None for q in self.core_bases)

    @property
    def summary(self) -> tuple[float, tuple[int, ...]]:
        """The error of compression and the core's shape, for the report."""
        small = self.compression.approximation
        return small.relative(small.lost), small.core.shape

    @property
    def stand_in(self) -> Operand:
        """The cheapest operand that acts as the data does on the returned model."""
        n_refine = self.options.n_refine
        unrefined = self.compression.settled if n_refine is None else n_refine == 0
        return self.compression.approximation if unrefined and self.exact else self.data

    @property
    def races(self) -> bool:
        """Whether a few iterations show which of two starts is the better."""
        return not self.thorough

    @cached_property
    def share(self) -> float:
        return stopping.parameter_share(self.data.shape, self.options.rank)

    @property
    def cost(self) -> float:
        """How many iterations on the core one sweep over the data is worth."""
        return self.data.size / self.compression.approximation.core.size

    @property
    def rounding(self) -> float:
        """The relative error that the data's own type leaves in any fit."""
        return float(np.finfo(self.options.dtype).eps)

    @cached_property
    def noise_floor(self) -> float:
        """The error of a perfect model, if what compression discarded is white noise.

        Structured data leaves more per entry inside the core than outside it, and
        so never gets this low.
        """
        approximation = self.compression.approximation
        discarded = 1 - 1 / self.cost
        if self.thorough or discarded <= 0:
            return 0.0
        return approximation.relative(approximation.lost / discarded * (1 + self.share))

    def near_noise_floor(self, error: float) -> bool:
        """Whether the data looks like a low-rank model plus white noise."""
        return error < policy.CLOSE * self.noise_floor

    @property
    def thorough(self) -> bool:
        """Whether to take no shortcuts: the tensor is small, or none were asked for."""
        return self.data.size <= SMALL or not self.options.plan.modes

    @cached_property
    def plateau(self) -> Stop:
        rate = min(policy.PATIENT_PLATEAU, self.share * policy.PATIENT_SHARE)
        patient = stopping.on_plateau(rate)
        if self.thorough:
            return patient
        by_term = self.options.non_negative or self.options.method.by_term
        rate = policy.BRISK_PLATEAU / (policy.COORDINATE_PACE if by_term else 1)
        brisk = stopping.on_plateau(min(rate, self.share * policy.BRISK_SHARE))
        # Where noise is most of the error, small gains are large changes to the model.
        return lambda run: (
            patient if self.near_noise_floor(run.best.error) else brisk
        )(run)

    @cached_property
    def stop(self) -> Stop:
        tol = self.options.tol
        if tol is not None:
            return stopping.on_change(tol)
        greedy = self.options.method.greedy
        return stopping.on_gain(policy.TERM_GAIN) if greedy else self.plateau

    def lift(self, factors: Factors) -> Factors:
        return lift(factors, self._bases(False))

    def core_near(self, solution: Factors) -> tuple[Dense, Bases]:
        """A core on which to look at a solution's residual, and the bases to it."""
        return self.compression.approximation.core, self.core_bases

    def warm_up(self, start: Factors, name: str) -> Factors:
        return start

    def spent(self, iterations: int) -> float:
        """What so many iterations of `solve` count for, against the budget."""
        return iterations

    def solve(
        self, start: Factors, limit: int, watch: Watch | None, leader: float = math.inf
    ) -> Run:
        """Solve from one start. Give up if it cannot catch the objective `leader`."""
        if self.options.method.greedy:
            return deflate(self.solver, Iterate(start), limit, self.stop, watch)
        stop = stopping.or_outrun(self.stop, leader)
        return iterate(self.solver, Iterate(start), limit, stop, watch)


class _OnData(Route):
    """Solves on the data itself, with a core only for the starts."""

    exact, races = True, False
    solver = property(lambda self: self.on_data)
    stand_in = property(lambda self: self.data)
    _full_length = property(lambda self: tuple(range(len(self.data.shape))))


class Direct(_OnData):
    """A source that is fitted uncompressed."""

    cost, most_starts = 1.0, 1
    summary = property(lambda self: (0.0, self.data.shape))


class Observed(_OnData):
    """Data with hidden entries, which are filled from the model."""

    noise_floor, witnesses = 0.0, policy.CARE_WITH_GAPS
    # With gaps a run can creep downhill for ever, which makes no new solution.
    novelty = policy.CLOSE

    def core_near(self, solution: Factors) -> tuple[Dense, Bases]:
        plan = _plan_for_core(self.data, self.options)
        fresh = imputation.recompress(self.data, solution, plan, self.seed)
        return fresh.core, fresh.bases

    @property
    def _per_fill(self) -> int:
        """The more of the core is fill, the sooner iterating only fits the fill."""
        return 1 + round(policy.ROUND_COST * self.compression.observed**2)

    def warm_up(self, start: Factors, name: str) -> Factors:
        # Random starts get no more than a fill needs, or it would make them alike.
        limit = 1 if name == "random" else self._per_fill
        return iterate(self.on_core, Iterate(start), limit, self.plateau).best.factors

    def spent(self, iterations: int) -> float:
        each = policy.ROUND_COST if self.options.plan.modes else 1
        return iterations * each * self.compression.observed**2

    def solve(
        self, start: Factors, limit: int, watch: Watch | None, leader: float = math.inf
    ) -> Run:
        step: Step = self.on_data
        plan, stop, accelerate = self.options.plan, self.stop, True
        if plan.modes:
            rounds = (plan, self.seed, self._per_fill, self.plateau)
            step = imputation.Round(self.on_data, *rounds)
            # With most entries observed, the fill settles faster than momentum builds.
            accelerate = self.compression.observed < 0.5
            if self.options.tol is None:
                gain = policy.PATIENT_ROUND_GAIN if self.thorough else policy.ROUND_GAIN
                stop = stopping.on_gain(gain)
        if not self.thorough:
            # Otherwise a good start may trail for long, while its fill settles.
            stop = stopping.or_outrun(stop, leader)
        return iterate(step, Iterate(start), limit, stop, watch, accelerate)


def choose_route(data: Operand, options: Options, rng: np.random.Generator) -> Route:
    """Compress, for the starts at least, and choose the route."""
    plan = _plan_for_core(data, options)
    draws = rng if options.plan.modes else np.random.default_rng(policy.FIXED_SEED)
    kind: type[Route] = Route if plan is options.plan else Direct
    if data.has_gaps:
        assert isinstance(data, Blocked)
        mean, observed = imputation.survey(data)
        first = compress_operand(data.filled(mean), plan, draws).approximation
        kind, compression = Observed, Compression(first, observed=observed)
    else:
        compression = compress_operand(data, plan, draws)
    return kind(data, compression, options, int(rng.integers(2**31)))


def _plan_for_core(data: Operand, options: Options) -> Plan:
    if data.streams and options.plan.as_is:
        return plan_for_starts(data.shape, options.rank)
    return options.plan
