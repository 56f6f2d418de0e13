"""Large data with few, evenly spread missing entries: impute, compress, and refine.

Imputation converges at a rate set by the observed fraction, so slow progress does not
show convergence. It only gives a nearby model. Refinement, which is weighted least
squares on the observed entries, decides when the fit is done.
"""

from dataclasses import dataclass, field, replace
from typing import Self

from ..._compress import Compression
from ..._compress.sampled import compress_estimate
from ..._linalg import Factors
from .base import Imputation
from .compressed import ThroughCore
from .observed import Incomplete


@dataclass(frozen=True)
class Imputed(Incomplete, ThroughCore):
    #: The model that the missing entries were taken from.
    model: Factors = field(default_factory=list)

    def compress(self) -> Self:
        return self.imputed_from(self.mask_stats.mean)

    def imputed_from(self, model: Factors) -> Self:
        plan, rng = self.options.plan, self.compression_rng
        estimate = compress_estimate(self.data, model, self.mask_stats, plan, rng)
        return replace(self, compression=Compression(estimate), model=model)

    @property
    def imputation(self) -> Imputation:
        return Imputation(self.model, 1 / self.mask_stats.observed - 1)

    @property
    def exact(self) -> bool:
        return False
