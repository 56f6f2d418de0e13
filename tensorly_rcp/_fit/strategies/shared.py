"""A mask that is constant along one mode, as when all samples miss the same entries.

Projecting that mode commutes with the mask. So it is compressed, and the search runs on
the result under the same mask.

A mask W that is only nearly constant is replaced by its mean W̄ along that mode, and the
data X by X̂ + W (X − X̂) / W̄. At the model X̂, that problem has the true gradient.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from ..._compress import Compression, compress_alone
from ..._compress.plan import Plan
from ..._compress.sampled import compress_estimate
from ..._linalg import Factors, constant
from ..._operands.base import Operand
from ..._operands.dense.compressed import Compressed, lift, lower
from ..._operands.dense.tensor import Dense
from ..._operands.observed.dense import Masked
from ..._operands.observed.shared import (
    SharedWeights,
    times_mean_weights,
    times_weights,
    under_weights,
)
from ..._solvers.loop import Iterate
from ..._solvers.sweep import Sweep
from .base import Imputation, Refiner
from .observed import Incomplete, Observed


@dataclass(frozen=True)
class SharedMask(Observed):
    #: The mode along which the mask is constant.
    mode: int = field(kw_only=True)
    #: The normal equations of the compressed data.
    small: SharedWeights = field(default=None, kw_only=True)  # type: ignore[assignment]

    def compress(self) -> Self:
        data = self.data
        strategy = self._compressed(times_weights(data))
        compressed, small = strategy.core, strategy.small
        if not data.resolves(compressed.discarded):
            # The rounding of the data's energy would exceed an error as small as this.
            return strategy
        return replace(strategy, small=replace(small, total=data.energy))

    def _compressed(self, weighted: Operand) -> Self:
        """The strategy that searches on a tensor, given its product with the mask."""
        data, stats, rng = self.data, self.mask_stats, self.compression_rng
        compression = compress_alone(weighted, self.options.plan, self.mode, rng)
        compressed = compression.approximation
        entries = under_weights(compressed.core, self._mask_slice, data)
        # This converts an energy of weights times entries into a weighted energy.
        discarded = (
            compressed.discarded * entries.energy / (compressed.core.energy or 1.0)
        )
        small = SharedWeights(
            compressed,
            self._mask_slice,
            entries.energy + discarded,
            entries,
            compressed.bases,
            discarded,
            stats.mean_weight,
            stats.observed,
        )
        kept = Compression(compressed, skip_refinement=compression.skip_refinement)
        seed = int(rng.integers(2**31))
        return replace(self, compression=kept, small=small, seed=seed)

    @cached_property
    def _mask_slice(self) -> Dense:
        weights = self.mask_stats.mean_masks[self.mode].weights
        return Dense.of(constant(weights, self.data.like), self.data.axes)

    @cached_property
    def on_data(self) -> Sweep:
        data, bases = self.data, (None,) * len(self.data.shape)
        whole = replace(self.small, weighted=times_weights(data), total=data.energy)
        return self.weighted_sweep(
            replace(whole, entries=data, bases=bases, discarded=0)
        )

    @cached_property
    def sweep(self) -> Sweep:
        return self.weighted_sweep(self.small)

    @property
    def core(self) -> Compressed:
        return self.compression.approximation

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
        # An inexact one was measured on the data, and may have to obey a constraint.
        if not (model.posterior and self.exact):
            return model
        if not skipped:
            return model._replace(free_energy=math.inf)
        within = lift(lower(model.factors, self.small.bases), self.small.bases)
        return self.sweep.measure(within)._replace(posterior=model.posterior)

    def refiner(self) -> Refiner:
        wanted = not (self.compression.skip_refinement and self.exact)
        return Refiner(
            self.on_data, self.on_data.operand.cost(self.options.rank), wanted
        )

    def estimate(self, model: Factors, plan: Plan, keep: float = 1.0) -> Compressed:
        small, stats = self.small, self.mask_stats
        plan, model = plan.for_core(small.entries.shape), lower(model, small.bases)
        inner = compress_estimate(small.entries, model, stats, plan, self._rng(), keep)
        return inner.lifted(small.bases, small.discarded / stats.mean_weight)


@dataclass(frozen=True)
class NearlySharedMask(SharedMask):
    """Entries that only some slices miss are imputed, until refinement."""

    #: The model that they were taken from.
    model: Factors = field(default_factory=list, kw_only=True)

    def compress(self) -> Self:
        return self.imputed_from(self.mask_stats.mean)

    def imputed_from(self, model: Factors) -> Self:
        assert isinstance(self.data, Masked)
        weighted = times_mean_weights(self.data, self._mask_slice, model)
        return replace(self._compressed(weighted), model=model)

    @property
    def imputation(self) -> Imputation:
        share = self.mask_stats.mean_masks[self.mode].share
        return Imputation(self.model, 1 / share - 1)

    on_data = Incomplete.on_data

    @cached_property
    def sweep(self) -> Sweep:
        # The estimate has noise in all entries that any slice observes.
        fraction = (self.mask_stats.mean_masks[self.mode].weights > 0).mean()
        return self.weighted_sweep(self.small, float(fraction) * self.data.size)

    @property
    def exact(self) -> bool:
        return False
