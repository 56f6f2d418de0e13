"""A sparse tensor, solved on its stored entries.

A core would cost more than a whole fit, and counts are too spiky to be caught in one.
So the range finder supplies only the starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import tensorly as tl

from ..._backend import Array, compiled, to_host
from ..._compress.plan import plan_for_ranges
from ..._compress.sparse import ranges
from ..._linalg import Factors, adjoint, constant
from ..._operands.base import Operand
from ..._operands.compressed import Compressed
from ..._operands.dense import Dense
from ..._operands.reduction import reduced
from ..._operands.remainder import Remainder
from ..._solvers import algebraic, als, stopping
from ..._solvers.loop import Iterate, Run, iterate
from ..._solvers.sweep import Rules, Sweep
from .. import policy
from ..options import Options
from ..starts import given_start, starts_on_core, usable
from .base import Route


@dataclass(frozen=True)
class Stored(Route):
    #: Per mode, the leading vectors of its unfolding.
    bases: tuple[Array, ...]
    seed: int

    @classmethod
    def of(cls, data: Operand, options: Options, rng: np.random.Generator) -> Self:
        bases = ranges(data, plan_for_ranges(data.shape, options.plan), rng)
        return cls(data, options, bases, int(rng.integers(2**31)))

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        options, given = self.options, given_start(self)
        if options.init == "gevd":
            core = Dense.of(reduced(self.data, list(map(adjoint, self.bases))))
            small = Compressed(core, self.bases, self.data.energy - core.energy)
            yield from starts_on_core(self, small, self.sweep_over(small), rng)
        if given:
            yield given
        elif options.init != "random":
            yield self._usable(self._leading(rng))
        while True:
            yield self._usable(self._mixes(options.rank, rng))

    def _usable(self, start: Factors) -> Factors:
        bare, options = (None,) * len(start), self.options
        start = algebraic.prepare(start, bare, self.data.energy, options.non_negative)
        return usable(self, self.solver, start, options.method.by_term)

    def _mixes(self, count: int, rng: np.random.Generator) -> Factors:
        """Random terms within the ranges, drawn at full length as on a core."""
        draws = (rng.standard_normal((count, n)) for n in self.data.shape)
        return [_within(constant(d, q), q) for d, q in zip(draws, self.bases)]

    def _leading(self, rng: np.random.Generator) -> Factors:
        """The paper's start: leading vectors, padded where a mode has too few."""
        rank = self.options.rank
        return [
            tl.concatenate([tl.transpose(q)[:rank], mix[q.shape[1] :]], axis=0)
            + algebraic.NUDGE * mix
            for q, mix in zip(self.bases, self._mixes(rank, rng))
        ]

    def missing_terms(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        left = Remainder(self.data, solution, self.data.residual(solution))
        modes = sorted(range(len(solution)), key=left.depth)
        rules = Rules(als.update, tuple(modes), ())
        run = Run(Iterate(self._mixes(count, np.random.default_rng(self.seed))))
        iterate(Sweep(left, rules), run, policy.ITERATIONS_PER_TERM, stopping.never)
        return run.best.factors, to_host(run.best.energies)

    @property
    def data_work(self) -> float:
        return policy.SPARSE_COST * self.data.stored * self.options.rank

    @cached_property
    def term_share(self) -> float:
        # Zeros tell little, so the observations are taken to be the stored entries.
        return min(sum(self.data.shape) / max(self.data.stored, 1), policy.SPARSE_SHARE)


@compiled()
def _within(rows: Array, basis: Array) -> Array:
    return rows @ basis.conj() @ basis.T
