"""The paper's route: solve on the core, then lift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._compress import Compression, compress_operand
from ..._linalg import Factors
from ..._operands.base import DEAR, Operand
from ..._operands.dense.compressed import Bases, Compressed, lift
from ..._solvers.loop import Step
from ..._solvers.sweep import Sweep
from ..options import Options
from ..starts import starts_on_core, terms_on_core
from .base import Route, summary_of


@dataclass(frozen=True)
class ThroughCore(Route):
    """A tensor in memory with no mode to compress is its own core."""

    compression: Compression

    @classmethod
    def of(cls, data: Operand, options: Options, rng: np.random.Generator) -> Self:
        return cls(data, options, compress_operand(data, options.plan, rng))

    def _bases(self, full_length: bool) -> Bases:
        """The bases of the modes that are solved at full length, or of the others."""
        options, bases = self.options, self.compression.approximation.bases
        long = [bool(options.start or held) for held in options.constraints]
        return tuple(q if own == full_length else None for q, own in zip(bases, long))

    @cached_property
    def solver(self) -> Sweep:
        small = replace(self.compression.approximation, bases=self._bases(True))
        return self.sweep_over(small)

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        return starts_on_core(self, self.compression.approximation, self.solver, rng)

    def missing_terms(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        core = self.compression.approximation.core
        return terms_on_core(core, self._bases(True), solution, count)

    def lift(self, factors: Factors) -> Factors:
        return lift(factors, self._bases(False))

    @property
    def exact(self) -> bool:
        return all(basis is None for basis in self._bases(True))

    @property
    def needs_refining(self) -> bool:
        settled = self.compression.settled and self.exact
        return bool(self.options.plan.modes) and not settled

    @property
    def _likeness(self) -> Compressed | None:
        """What automatic refinement sweeps in place of a source."""
        automatic = self.exact and self.options.n_refine is None
        return self.compression.likeness if automatic else None

    @property
    def data_work(self) -> float:
        swept = self._likeness.core if self._likeness else self.data
        return swept.cost(self.options.rank)

    def refining_step(self) -> Step:
        if self._likeness:
            return self.sweep_over(self._likeness)
        sweep, head_start = self.on_data, self.compression.head_start
        if head_start is None or not (self.exact and self.options.method.revisits):
            return sweep
        steps = [replace(sweep, operand=head_start)]
        return lambda *state: (steps.pop() if steps else sweep)(*state)

    @property
    def summary(self) -> tuple[float, tuple[int, ...]]:
        return summary_of(self.compression.approximation)

    def stand_in(self, factors: Factors) -> Operand:
        n_refine = self.options.n_refine
        unrefined = self.compression.settled if n_refine is None else n_refine == 0
        return self.compression.approximation if unrefined and self.exact else self.data

    @property
    def work(self) -> float:
        if self.data.cost(1) >= DEAR:
            # Beside a read of the source, a sweep on the core costs nothing.
            return 0.0
        core, rank = self.compression.approximation.core, self.options.rank
        return core.size * rank + len(core.shape) * rank**3

    @cached_property
    def noise_floor(self) -> float:
        """The error of a perfect model, if what compression discarded is white noise.

        Structured data leaves more per entry inside the core than outside it, and
        so never gets this low.
        """
        small = self.compression.approximation
        discarded = 1 - small.core.size / self.data.size
        squared = small.lost / (discarded or math.inf)
        return small.relative(squared * (1 + self.share))
