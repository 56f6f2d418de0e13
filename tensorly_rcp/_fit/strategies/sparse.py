"""A sparse tensor, solved on its stored entries.

Forming a core would cost more than a whole fit, and sparse counts are far from low
multilinear rank. So the randomized range finder supplies only the starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import tensorly as tl

from ..._backend import compiled, to_host
from ..._compress.plan import plan_for_ranges
from ..._compress.sparse import projection, ranges
from ..._linalg import Factors, constant
from ..._operands.blocks import Blocked
from ..._operands.dense.compressed import Bases, lift, lower
from ..._operands.entrywise import largest_entries
from ..._operands.residual import Residual
from ..._solvers import algebraic, als, deflation, stopping
from ..._solvers.loop import Iterate, Run, iterate
from ..._solvers.sweep import Rules, Sweep
from .base import Strategy
from .on_core import rescaled_start, starts_on_core


@dataclass(frozen=True)
class OnNonzeros(Strategy):
    #: The leading left singular vectors of some unfoldings, approximately.
    bases: Bases = ()
    seed: int = 0

    def compress(self) -> Self:
        data, options, rng = self.data, self.options, self.compression_rng
        plan = plan_for_ranges(data.shape, options.plan)
        if options.init not in ("svd", "gevd"):
            # The first sweep finds the other modes' vectors from those of a late one.
            last = max(
                plan.modes,
                key=lambda m: (min(data.shape[m], options.rank), data.depth(m), m),
            )
            sizes = (n if m == last else None for m, n in enumerate(plan.sizes))
            plan = replace(plan, sizes=tuple(sizes))
        bases = ranges(data, plan, rng)
        return replace(self, bases=bases, seed=int(rng.integers(2**31)))

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        options = self.options
        if options.init == "gevd":
            compressed = projection(self.data, self.bases)
            sweep = self.sweep_over(compressed)
            yield from starts_on_core(self, compressed, sweep, rng)
        if options.init not in ("random", "given"):
            yield self._rescaled_start(self._leading(options.rank, rng))
            yield self._largest(rng)
        while True:
            yield self._rescaled_start(self._random(options.rank, rng))

    def _rescaled_start(self, start: Factors) -> Factors:
        start = rescaled_start(self, start, self.data.energy)
        return self.options.method.prepare_start(self.sweep, start)

    def _random(self, count: int, rng: np.random.Generator) -> Factors:
        """Gaussian components of full length, projected on the span of the bases."""
        draws = [rng.standard_normal((count, n)) for n in self.data.shape]
        full = [constant(rows, self.data.like) for rows in draws]
        return lift(lower(full, self.bases), self.bases)

    def _leading(self, count: int, rng: np.random.Generator) -> Factors:
        """The paper's start: leading singular vectors, padded with random ones."""
        return _padded(self._random(count, rng), self.bases)

    def _largest(self, rng: np.random.Generator) -> Factors:
        """One component on each of the largest entries.

        That is the best model of entries that share few indices, and other starts
        settle on whichever entries they happen to be near.
        """
        assert isinstance(self.data, Blocked)
        rank = self.options.rank
        coords, *_ = largest_entries(self.data, rank)
        start = []
        for index, length in zip(coords, self.data.shape):
            rows = algebraic.PERTURBATION * rng.random((rank, length)) / length**0.5
            rows[np.arange(len(index)), index] = 1
            start.append(constant(rows, self.data.like))
        return self._rescaled_start(start)

    def missing_components(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        # The errors of this run are not used, so any bound on its energy will do.
        residual = Residual(self.data, solution, self.data.energy)
        modes = sorted(range(len(solution)), key=residual.depth)
        rules = Rules(tuple(modes), (als.update,) * len(modes))
        run = Run(Iterate(self._random(count, np.random.default_rng(self.seed))))
        iterate(Sweep(residual, rules), run, deflation.START_SWEEPS, stopping.never)
        return run.best.factors, to_host(run.best.energies)


@compiled()
def _padded(random: Factors, bases: Bases) -> Factors:
    return [
        rows
        if q is None
        else tl.concatenate([q.T[: len(rows)], rows[q.shape[1] :]])
        + algebraic.PERTURBATION * rows
        for q, rows in zip(bases, random)
    ]
