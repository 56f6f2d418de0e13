"""The data of a Poisson fit: its checks, its storage, its sweeps and its starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tensorly as tl

from ..._input.budget import MemoryEstimate
from ..._input.loading.sparse import as_sparse, workspace_for
from ..._linalg import Factors, constant
from ..._operands.blocks import Blocked, Partials, Window
from ..._operands.dense.tensor import Dense
from ..._operands.entrywise import InMemoryBlock, nonzeros
from ..._operands.observed.mask_stats import mask_statistics
from ..._operands.sparse.tensor import Sparse
from ..._solvers.gamma import GammaSweep
from ..._solvers.loop import EXACT
from ..._solvers.multiplicative import Multiplicative, deviance
from ..assembly import to_factors
from ..options import Options

# Below this fraction of nonzero or observed entries, a COO list is quicker.
_FEW_NONZERO = 0.2


@dataclass(frozen=True)
class Counts:
    data: Blocked
    #: The mean of the observed entries, as a rank-one model.
    mean: Factors
    #: The number of observed entries, and the dispersion that true Poisson counts would
    #: have. That is 0 for non-integer values, where the size of one count is unknown.
    count: float
    dispersion: float
    #: Whether its sweeps learn a gamma prior.
    with_prior: bool = False

    @classmethod
    def of(
        cls, data: Blocked, rank: int, budget: int | None, quiet: bool = False
    ) -> "Counts":
        """Check the data. If few entries are nonzero or observed, store a COO list."""
        tally = data.sum_blocks(_tally, "count")[0]
        negative, nonzero, fractional, total = tally.tolist()
        if negative:
            raise ValueError(
                f'tensor has {negative:.0f} negative entries, but loss="poisson" needs '
                "counts; hide them with mask, or choose another loss."
            )
        integers = float(not fractional and data.scale == 1)
        if data.has_missing:
            mask_stats = mask_statistics(data, checked=quiet)
            count = round(mask_stats.present * data.size)
            if mask_stats.present < _FEW_NONZERO:
                data = as_sparse(data, count, MemoryEstimate(0, rank), budget)
            return cls(data, mask_stats.mean, count, integers * mask_stats.typical)
        rows = [np.ones((1, length)) for length in data.shape]
        rows[0] *= total / data.size
        if isinstance(data, Dense) and nonzero < _FEW_NONZERO * data.size:
            coords, values, _ = nonzeros(data)
            # The array was loaded whole only if the budget has room for copies of it.
            numbers = None if budget is None else data.size
            room = workspace_for(
                data.shape, len(values), MemoryEstimate(0, rank), numbers
            )
            sparse = Sparse.of(coords, values, data.shape, room, data.like)
            data = replace(sparse, scale=data.scale)
        return cls(
            data, [constant(row, data.like) for row in rows], data.size, integers
        )

    @cached_property
    def _null_deviance(self) -> float:
        return deviance(self.data, self.mean) or 1.0

    def step(self, modes: tuple[int, ...]) -> Multiplicative:
        """The sweep that updates `modes`."""
        plain = self.data, modes, self._null_deviance
        if self.with_prior and self.data.energy:
            return GammaSweep(*plain, self.count, self.dispersion)
        return Multiplicative(*plain)

    def starts(self, options: Options) -> Iterator[Factors]:
        """The caller's start, and then random ones of about the data's magnitude."""
        data, rank, given = self.data, options.rank, None
        if options.start:
            given = to_factors(options.start, options, data)
            # A slice whose rates are all zero would stay zero under multiplication.
            yield [
                f if mode in options.fixed_modes else f + EXACT * (tl.max(f) or 1.0)
                for mode, f in enumerate(given)
            ]
        size = 2 * (float(self.mean[0][0, 0]) / rank) ** (1 / len(data.shape))
        while True:
            yield [
                given[mode]
                if given and mode in options.fixed_modes
                else constant(size * options.rng.random((rank, length)), data.like)
                for mode, length in enumerate(data.shape)
            ]


def _tally(block: InMemoryBlock, window: Window) -> Partials:
    """The numbers of negative, positive and non-integer values, and their sum."""
    parts = [
        ((x < 0).sum(), (x > 0).sum(), (x != x.round()).sum(), x.sum())
        for x in block.values.arrays
    ]
    return [(np.array([list(map(float, part)) for part in parts]).sum(axis=0), (0,))]
