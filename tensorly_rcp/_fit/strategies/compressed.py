"""The strategies for complete dense data.

`ThroughCore` is the paper's, and the default: compress, solve on the core, and lift.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._backend import to_host
from ..._compress import Compression, compress_operand
from ..._compress.plan import plan_for_starts
from ..._compress.trimming import trimmed
from ..._linalg import Factors
from ..._operands.base import Operand
from ..._operands.dense.compressed import Bases, Compressed, lift, lower
from ..._solvers.sweep import Sweep
from .. import policy
from .base import Refiner, Strategy
from .on_core import components_on_core, starts_on_core


@dataclass(frozen=True)
class ThroughCore(Strategy):
    """A tensor in memory with no mode to compress is its own core."""

    def compress(self) -> Self:
        options = self.options
        compression = compress_operand(self.data, options.plan, self.compression_rng)
        # Truncating the core loses accuracy that only refinement recovers.
        refined = not compression.skip_refinement and options.n_refine != 0
        if options.plan.trims and refined:
            compressed = trimmed(compression.approximation, options.rank)
            compression = replace(compression, approximation=compressed)
        return replace(self, compression=compression)

    def _bases(self, in_sweep: bool) -> Bases:
        """The bases that are applied within each sweep, or else those applied after.

        Constraints and a caller's start refer to full-length factors, so with either
        the sweep lowers and lifts the factors itself. Otherwise they are lifted once.
        """
        full_length = bool(self.options.start) or any(self.options.constraints)
        return tuple(q if full_length == in_sweep else None for q in self.core.bases)

    @cached_property
    def sweep(self) -> Sweep:
        compressed = replace(self.core, bases=self._bases(in_sweep=True))
        return replace(self.sweep_over(compressed), mixed=self.mixes(compressed))

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        return starts_on_core(self, self.core, self.sweep, rng)

    def missing_components(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        return components_on_core(
            self.core.core, self._bases(in_sweep=True), solution, count
        )

    def on_host(self) -> Self | None:
        # A tensor that is its own core stays where the caller put it.
        compressed = self.core
        own = all(basis is None for basis in compressed.bases)
        if own or compressed.cost(self.options.rank) > policy.HOST_COST:
            return None
        core = replace(compressed.core, array=to_host(compressed.core.array))
        bases = tuple(None if q is None else to_host(q) for q in compressed.bases)
        local = replace(compressed, core=core, bases=bases)
        return replace(self, compression=Compression(local))

    def lift(self, factors: Factors) -> Factors:
        return lift(factors, self._bases(in_sweep=False))

    def lower(self, factors: Factors) -> Factors:
        return lower(factors, self._bases(in_sweep=False))

    @property
    def exact(self) -> bool:
        return all(basis is None for basis in self._bases(in_sweep=True))

    def refiner(self) -> Refiner:
        options, compression, sweep = self.options, self.compression, self.on_data
        wanted = bool(options.plan.modes) and not (
            compression.skip_refinement and self.exact
        )
        if self.exact and compression.surrogate and options.n_refine is None:
            sweep = self.sweep_over(compression.surrogate)
        first = None
        if self.exact and compression.first_projection and options.method.revisits:
            first = replace(sweep, operand=compression.first_projection)
        return Refiner(sweep, sweep.operand.cost(options.rank), wanted, first)

    @property
    def core(self) -> Compressed:
        return self.compression.approximation

    def complete_surrogate(self, factors: Factors) -> Operand:
        n_refine = self.options.n_refine
        skipped = self.compression.skip_refinement if n_refine is None else not n_refine
        if skipped and self.exact:
            return self.core
        return super().complete_surrogate(factors)


@dataclass(frozen=True)
class Direct(Strategy):
    """An out-of-core array fitted uncompressed. A core serves starts and restarts."""

    def compress(self) -> Self:
        plan = plan_for_starts(self.data.shape, self.options.rank)
        compression = compress_operand(self.data, plan, self.compression_rng)
        return replace(self, compression=Compression(compression.approximation))

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        compressed = self.compression.approximation
        return starts_on_core(self, compressed, self.sweep_over(compressed), rng)

    def missing_components(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        compressed = self.compression.approximation
        return components_on_core(compressed.core, compressed.bases, solution, count)
