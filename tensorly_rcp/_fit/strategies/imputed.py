"""Large data with few, evenly spread missing entries: impute, compress, and refine.

Imputation converges at a rate set by the observed fraction, so slow progress does not
show convergence. It only gives a nearby model. Refinement, which is weighted least
squares on the observed entries, decides when the fit is done.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._compress import Compression
from ..._compress.sampled import compress_estimate
from ..._operands.base import EXPENSIVE, Operand
from ..._operands.blocks import Blocked
from ..._operands.observed.mask_stats import MaskStatistics
from ..._operands.observed.weighted import exact_cost
from .. import policy
from ..options import Options
from .compressed import ThroughCore
from .observed import Incomplete
from .preliminary import fit_estimate


@dataclass(frozen=True)
class Imputed(Incomplete, ThroughCore):
    @staticmethod
    def suits(data: Operand, options: Options, mask_stats: MaskStatistics) -> bool:
        return (
            exact_cost(data, options.rank) >= EXPENSIVE
            and not data.is_sparse
            and bool(options.plan.modes)
            and options.n_refine is None
            and mask_stats.least_coverage >= policy.IMPUTABLE
            and mask_stats.autocorrelated <= policy.MOST_AUTOCORRELATED
        )

    @classmethod
    def of_incomplete(
        cls,
        data: Blocked,
        options: Options,
        mask_stats: MaskStatistics,
        rng: np.random.Generator,
    ) -> Self:
        """Impute with the mean, make a preliminary fit, and impute again from it."""
        first = compress_estimate(data, mask_stats.mean, mask_stats, options.plan, rng)
        model = fit_estimate(first, options, policy.PRELIMINARY_SWEEPS, rng)
        second = compress_estimate(data, model, mask_stats, options.plan, rng)
        return cls(
            data, options, compression=Compression(second), mask_stats=mask_stats
        )

    @property
    def exact(self) -> bool:
        return False
