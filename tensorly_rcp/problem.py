"""Tie the data, its compression and the options into something the loop can solve."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from . import imputation, initialization
from ._linalg import Factors
from ._options import Options
from .assembly import to_factors
from .operands.base import Operand
from .operands.blocks import Blocked
from .operands.compressed import Bases, lift, lower
from .planning import SMALL, Plan, plan_for_starts
from .ranges import Compression, compress_operand
from .solvers import stopping
from .solvers.deflation import deflate
from .solvers.loop import Iterate, Run, Step, Stop, Watch, iterate
from .solvers.sweep import Rules, Sweep

# A round of imputation costs several passes, so it has to gain at least this much.
_ROUND_GAIN = 5e-3
# BCD revisits every term, so the deflation that starts it need not converge.
_ITERATIONS_PER_TERM = 4
_TERM_GAIN = 1e-7
# Without compression a fit is deterministic, unless random starts were asked for.
_FIXED_SEED = 9074


def compress_for_fit(
    data: Operand, options: Options, rng: np.random.Generator
) -> Compression:
    """The compression on which starts are found, and usually solved too."""
    plan = _plan_for_core(data, options)
    if not options.plan.modes:
        rng = np.random.default_rng(_FIXED_SEED)
    if data.has_gaps:
        assert isinstance(data, Blocked)
        mean, observed = imputation.survey(data)
        first = compress_operand(data.filled(mean), plan, rng)
        return Compression(first.approximation, observed=observed)
    return compress_operand(data, plan, rng)


def _plan_for_core(data: Operand, options: Options) -> Plan:
    if data.streams and not options.plan.modes:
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
    def _on_core(self) -> Sweep:
        operand: Operand = replace(
            self.compression.approximation, bases=self._bases(True)
        )
        return replace(self.on_data, operand=operand)

    @property
    def streamed_whole(self) -> bool:
        """Whether a source is fitted uncompressed, with a core only for its starts."""
        return self.data.streams and not self.options.plan.modes

    @property
    def on_whole(self) -> bool:
        """Whether `solve` works on the data, and not on the first compression."""
        return self.data.has_gaps or self.streamed_whole

    @property
    def exact(self) -> bool:
        """Whether the errors of `solve` are the true errors against the data."""
        return self.on_whole or all(q is None for q in self._bases(True))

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

    @property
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

    @property
    def thorough(self) -> bool:
        """Whether to take no shortcuts: the tensor is small, or none were asked for."""
        return self.data.size <= SMALL or not self.options.plan.modes

    @cached_property
    def _plateau(self) -> Stop:
        return stopping.on_plateau(min(1e-4 if self.thorough else 3e-4, self.share / 8))

    @cached_property
    def stop(self) -> Stop:
        tol = self.options.tol
        if tol is not None:
            return stopping.on_change(tol)
        # A single term can linger near a saddle, and deflation never returns to it.
        greedy = self.options.method == "deflation"
        return stopping.on_gain(_TERM_GAIN) if greedy else self._plateau

    def lift(self, factors: Factors) -> Factors:
        return lift(factors, self._bases(False))

    def given_start(self) -> Factors | None:
        if self.options.start is None:
            return None
        factors = to_factors(self.options.start, self.options, self.data)
        return initialization.feasible(factors, self.options.non_negative)

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        """Yield starts without end, the most promising first."""
        options, approximation = self.options, self.compression.approximation
        given = self.given_start()
        if given:
            yield given
        if not options.plan.modes and options.init == "auto" and not options.n_starts:
            rng = np.random.default_rng(_FIXED_SEED)
        names = [options.init] if options.init in ("svd", "gevd") else []
        if options.init == "auto":
            names = ["gevd", "svd"] if options.method == "als" else ["svd", "gevd"]
        for name, small in initialization.named_starts(
            approximation, options.rank, names, rng
        ):
            factors = initialization.prepare(
                small,
                self._bases(True),
                approximation.core.energy,
                options.non_negative,
            )
            if given:
                fixed = options.fixed_modes
                factors = [given[m] if m in fixed else f for m, f in enumerate(factors)]
            yield self._warm_up(factors, name)

    def swapped(self, factors: Factors) -> Factors:
        """A new start from a solution: its least useful component is exchanged."""
        core, bases = self.compression.approximation.core, self._bases(True)
        if self.data.has_gaps:
            fresh = imputation.recompress(
                self.data, factors, self._core_plan, self.seed
            )
            core, bases = fresh.core, fresh.bases
        small = initialization.swap_weakest(core, lower(factors, bases))
        return initialization.prepare(
            small, bases, core.energy, self.options.non_negative
        )

    @property
    def _core_plan(self) -> Plan:
        return _plan_for_core(self.data, self.options)

    def _warm_up(self, factors: Factors, name: str) -> Factors:
        start, stop = Iterate(factors), self._plateau
        if self.options.method == "bcd" and name != "gevd":
            run = deflate(self._on_core, start, _ITERATIONS_PER_TERM, stop)
            start = Iterate(run.best.factors)
        if self.data.has_gaps:
            # Hidden entries are about to be filled from this model. Random starts get
            # no more than that needs, or the first fill would make them all alike.
            limit = 1 if name == "random" else self.iterations_per_fill
            start = iterate(self._on_core, start, limit, stop).best
        return start.factors

    def measure(self, factors: Factors) -> Iterate:
        """Evaluate a model as `solve` would."""
        return (self.on_data if self.on_whole else self._on_core).measure(factors)

    def solve(
        self,
        start: Factors,
        limit: int,
        watch: Watch | None,
        leader: float = math.inf,
    ) -> Run:
        """Solve from one start. Give up if it cannot catch the objective `leader`."""
        sweep = self.on_data if self.on_whole else self._on_core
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
                self._plateau,
            )
            # With most entries observed, the fill settles faster than momentum builds.
            accelerate = self.compression.observed < 0.5
            if self.options.tol is None:
                stop = stopping.on_gain(_ROUND_GAIN / (5 if self.thorough else 1))
        if not (self.data.has_gaps and self.thorough):
            # With gaps a good start can trail for long, while its fill settles.
            stop = stopping.or_outrun(stop, leader)
        return iterate(step, Iterate(start), limit, stop, watch, accelerate)
