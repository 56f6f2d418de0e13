"""A mask that is constant along one mode, as when all samples miss the same entries.

Projecting that mode commutes with the mask. So it is compressed, and the search runs on
the result under the same mask.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._compress import compress_alone
from ..._compress.plan import Plan, plan_for_core
from ..._compress.sampled import compress_estimate
from ..._linalg import Factors, constant
from ..._operands.blocks import Blocked
from ..._operands.dense.compressed import Compressed, lift, lower
from ..._operands.dense.tensor import Dense
from ..._operands.observed.mask_stats import MaskStatistics
from ..._operands.observed.shared import SharedWeights, times_weights, under_weights
from ..._solvers.loop import Iterate
from ..._solvers.sweep import Sweep
from ..options import Options
from .base import Refiner
from .observed import Observed


@dataclass(frozen=True)
class SharedMask(Observed):
    #: The normal equations of the data, and those of its compression.
    whole: SharedWeights
    small: SharedWeights
    #: The mode along which the mask is constant.
    mode: int
    #: Whether the compression is so accurate that refinement is needless.
    skip_refinement: bool

    @classmethod
    def of(
        cls,
        data: Blocked,
        options: Options,
        mask_stats: MaskStatistics,
        rng: np.random.Generator,
    ) -> Self:
        mode = max(mask_stats.mask_slices, key=data.shape.__getitem__)
        weights = constant(mask_stats.mask_slices[mode], data.like)
        mask_slice, weighted = Dense.of(weights, data.axes), times_weights(data)
        bases = (None,) * len(data.shape)
        stats = mask_stats.mean_weight, mask_stats.observed
        whole = SharedWeights(weighted, mask_slice, data.energy, data, bases, 0, *stats)
        compression = compress_alone(weighted, options.plan, mode, rng)
        compressed = compression.approximation
        small = replace(
            whole,
            weighted=compressed,
            entries=under_weights(compressed.core, mask_slice, data),
            bases=compressed.bases,
            discarded=compressed.discarded * data.energy / (compressed.energy or 1.0),
        )
        if not data.resolves(compressed.discarded):
            # The rounding of the data's energy would exceed an error as small as this.
            small = replace(small, total=small.entries.energy + small.discarded)
        plan = plan_for_core(data, options.plan, options.rank)
        first = _estimate(small, mask_stats.mean, mask_stats, plan, rng, 1.0)
        seed = int(rng.integers(2**31))
        skip = compression.skip_refinement
        return cls(data, options, mask_stats, first, seed, whole, small, mode, skip)

    @cached_property
    def on_data(self) -> Sweep:
        return self.weighted_sweep(self.whole)

    @cached_property
    def sweep(self) -> Sweep:
        return self.weighted_sweep(self.small)

    @property
    def exact(self) -> bool:
        # A constraint or a caller's start leads out of the span of the basis. With
        # unequal weights, the compression error is only an estimate.
        options, mask_stats = self.options, self.mask_stats
        leaves_span = options.constraints[self.mode] or options.start
        return not leaves_span and mask_stats.mean_weight == mask_stats.present

    def before_refinement(self, model: Iterate, skipped: bool) -> Iterate:
        """A prior's mean moves the factor slightly out of the span of the basis, where
        the compressed error is inexact. Refinement corrects that; if it is skipped, the
        factor is projected back."""
        if not model.posterior:
            return model
        if not skipped:
            return model._replace(free_energy=math.inf)
        within = lift(lower(model.factors, self.small.bases), self.small.bases)
        return self.sweep.measure(within)._replace(posterior=model.posterior)

    def refiner(self) -> Refiner:
        wanted = not (self.skip_refinement and self.exact)
        return Refiner(self.on_data, self.whole.cost(self.options.rank), wanted)

    def estimate(self, model: Factors, plan: Plan, keep: float = 1.0) -> Compressed:
        return _estimate(self.small, model, self.mask_stats, plan, self._rng(), keep)


def _estimate(
    small: SharedWeights,
    model: Factors,
    mask_stats: MaskStatistics,
    plan: Plan,
    rng: np.random.Generator,
    keep: float,
) -> Compressed:
    plan, model = plan.for_core(small.entries.shape), lower(model, small.bases)
    inner = compress_estimate(small.entries, model, mask_stats, plan, rng, keep)
    return inner.lifted(small.bases, small.discarded / mask_stats.mean_weight)
