"""Tie the data, its compression and the options into something the loop can solve."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._compress import Compression, compress_operand
from .._compress.plan import SMALL, Plan, plan_for_starts
from .._linalg import Factors
from .._operands.base import Operand
from .._operands.blocks import Blocked
from .._operands.compressed import Bases, lift
from .._solvers import stopping
from .._solvers.deflation import deflate
from .._solvers.loop import Iterate, Run, Step, Stop, Watch, iterate
from .._solvers.sweep import Rules, Sweep
from . import imputation
from .options import Options

# A round of imputation costs several passes, so it has to gain at least this much.
_ROUND_GAIN = 5e-3
# The relative gain at which one term of a deflation has converged.
_TERM_GAIN = 1e-7
# Relative gains per iteration that count as a plateau.
_BRISK_PLATEAU, _PATIENT_PLATEAU = 5e-4, 1e-4
# Without compression a fit is deterministic, unless random starts were asked for.
FIXED_SEED = 9074


def compress_for_fit(
    data: Operand, options: Options, rng: np.random.Generator
) -> Compression:
    """The compression on which starts are found, and usually solved too."""
    plan = plan_for_core(data, options)
    if not options.plan.modes:
        rng = np.random.default_rng(FIXED_SEED)
    if data.has_gaps:
        assert isinstance(data, Blocked)
        mean, observed = imputation.survey(data)
        first = compress_operand(data.filled(mean), plan, rng)
        return Compression(first.approximation, observed=observed)
    return compress_operand(data, plan, rng)


def plan_for_core(data: Operand, options: Options) -> Plan:
    if data.streams and options.plan.as_is:
        return plan_for_starts(data.shape, options.rank)
    return options.plan


@dataclass(frozen=True)
class Problem:
    """Factors pass in and out in its own coordinates; `lift` gives full-length ones."""

    data: Operand
    compression: Compression
    options: Options
    #: Seeds the compressions of imputation.
    seed: int

    @cached_property
    def on_data(self) -> Sweep:
        """A sweep over the full tensor."""
        options = self.options
        rules = Rules(options.method, options.free_modes, options.non_negative)
        ridge = options.l2_reg
        if ridge and self.data.scale != 1 and rules.modes:
            # The penalty is on the caller's factors, not on the rescaled ones.
            change = (2 / len(rules.modes) - 2) * math.log(self.data.scale)
            ridge = math.exp(min(math.log(ridge) + change, 200.0))
        return Sweep(self.data, rules, ridge)

    @cached_property
    def _full_length(self) -> tuple[int, ...]:
        """Modes whose factors are solved at full length, not in the core's basis."""
        if self.on_whole or self.options.start:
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
    def streamed_whole(self) -> bool:
        """Whether a source is fitted uncompressed, with a core only for its starts."""
        return self.data.streams and self.options.plan.as_is

    @property
    def on_whole(self) -> bool:
        """Whether `solve` works on the data, and not on the first compression."""
        return self.data.has_gaps or self.streamed_whole

    @property
    def exact(self) -> bool:
        """Whether the errors of `solve` are the true errors against the data."""
        return self.on_whole or all(q is None for q in self.core_bases)

    @cached_property
    def share(self) -> float:
        return stopping.parameter_share(self.data.shape, self.options.rank)

    @property
    def cost(self) -> float:
        """How many iterations on the core one sweep over the data is worth."""
        if self.streamed_whole:
            return 1.0
        return self.data.size / self.compression.approximation.core.size

    @property
    def iterations_per_fill(self) -> int:
        return imputation.iterations_per_fill(self.compression.observed)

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
        if self.thorough or self.data.has_gaps or discarded <= 0:
            return 0.0
        return approximation.relative(approximation.lost / discarded * (1 + self.share))

    def near_noise_floor(self, error: float) -> bool:
        """Whether the data looks like a low-rank model plus white noise."""
        return error < 1.01 * self.noise_floor

    @property
    def thorough(self) -> bool:
        """Whether to take no shortcuts: the tensor is small, or none were asked for."""
        return self.data.size <= SMALL or not self.options.plan.modes

    @cached_property
    def plateau(self) -> Stop:
        patient = stopping.on_plateau(min(_PATIENT_PLATEAU, self.share / 8))
        if self.thorough:
            return patient
        # An iteration of coordinate descent is a smaller step than one of ALS.
        slower = 3 if self.options.non_negative or self.options.method == "bcd" else 1
        brisk = stopping.on_plateau(min(_BRISK_PLATEAU / slower, self.share / 5))
        # Where noise is most of the error, small gains are large changes to the model.
        return lambda run: (
            patient if self.near_noise_floor(run.best.error) else brisk
        )(run)

    @cached_property
    def stop(self) -> Stop:
        tol = self.options.tol
        if tol is not None:
            return stopping.on_change(tol)
        # A single term can linger near a saddle, and deflation never returns to it.
        greedy = self.options.method == "deflation"
        return stopping.on_gain(_TERM_GAIN) if greedy else self.plateau

    def lift(self, factors: Factors) -> Factors:
        return lift(factors, self._bases(False))

    def measure(self, factors: Factors) -> Iterate:
        """Evaluate a model as `solve` would."""
        return (self.on_data if self.on_whole else self.on_core).measure(factors)

    def solve(
        self,
        start: Factors,
        limit: int,
        watch: Watch | None,
        leader: float = math.inf,
    ) -> Run:
        """Solve from one start. Give up if it cannot catch the objective `leader`."""
        sweep = self.on_data if self.on_whole else self.on_core
        if self.options.method == "deflation":
            return deflate(sweep, Iterate(start), limit, self.stop, watch)
        step: Step = sweep
        stop, accelerate = self.stop, True
        if self.data.has_gaps and self.options.plan.modes:
            step = imputation.Round(
                sweep,
                self.options.plan,
                self.seed,
                self.iterations_per_fill,
                self.plateau,
            )
            # With most entries observed, the fill settles faster than momentum builds.
            accelerate = self.compression.observed < 0.5
            if self.options.tol is None:
                stop = stopping.on_gain(_ROUND_GAIN / (5 if self.thorough else 1))
        if not (self.data.has_gaps and self.thorough):
            # With gaps a good start can trail for long, while its fill settles.
            stop = stopping.or_outrun(stop, leader)
        return iterate(step, Iterate(start), limit, stop, watch, accelerate)
