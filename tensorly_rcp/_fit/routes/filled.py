"""Large data with few gaps, spread evenly: fill them, compress, and refine exactly.

Filling moves at a pace set by the share observed, so it cannot tell a stall from
convergence. It only gets close, and exact sweeps decide when the fit is done.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._compress import Compression
from ..._compress.sampled import compress_estimate
from ..._operands.base import DEAR, SPARSE, Operand
from ..._operands.observed.census import Census
from ..._operands.observed.weighted import exact_cost
from .. import policy
from ..options import Options
from .compressed import ThroughCore
from .observed import WithGaps, rough_model, rough_route


@dataclass(frozen=True)
class Filled(WithGaps, ThroughCore):
    @staticmethod
    def suits(data: Operand, options: Options, census: Census) -> bool:
        dear = exact_cost(data, options.rank) >= DEAR and data.storage not in SPARSE
        compresses = bool(options.plan.modes) and options.n_refine is None
        even = census.poorest >= policy.FILLABLE
        return dear and compresses and even and census.clumped <= policy.MOST_CLUMPED

    @classmethod
    def around_model(
        cls, data: Operand, options: Options, census: Census, rng: np.random.Generator
    ) -> Self:
        """Fill with the mean, fit that roughly, and fill again from the fit."""
        first = compress_estimate(data, census.mean, census, options.plan, rng)
        rough = rough_route(first, options, options.rank)
        model = rough_model(rough, policy.ROUGH_SWEEPS, rng)
        small = compress_estimate(data, model, census, options.plan, rng)
        return cls(data, options, compression=Compression(small), census=census)

    @property
    def exact(self) -> bool:
        return False
