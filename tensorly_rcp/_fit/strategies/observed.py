"""Data with missing entries or weights: weighted least squares on the observed ones.

Starts and restarts need a complete tensor. They use an *estimate* of it: a model plus
its observed residual divided by the mean weight (inverse-probability weighting).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._compress import Compression
from ..._compress.plan import Plan, plan_for_core, plan_for_starts
from ..._compress.sampled import compress_estimate
from ..._linalg import Factors, constant
from ..._operands.base import Operand
from ..._operands.blocks import Blocked
from ..._operands.dense.compressed import Compressed, lift
from ..._operands.equations import weighted
from ..._operands.observed.mask_stats import MaskStatistics, mask_statistics
from ..._solvers import components
from ..._solvers.loop import Iterate
from ..._solvers.prior import VariationalSweep
from ..._solvers.sweep import Sweep
from .. import policy
from .base import Strategy
from .compressed import ThroughCore


@dataclass(frozen=True)
class Incomplete(Strategy):
    """The base of the strategies for incomplete data."""

    data: Blocked
    mask_stats: MaskStatistics = field()

    @cached_property
    def on_data(self) -> Sweep:
        rank = self.options.rank + policy.EXTRA_COMPONENTS
        return self.weighted_sweep(weighted(self.data, self.mask_stats, rank))

    @property
    def observations(self) -> float:
        return self.mask_stats.observed * self.data.size

    @property
    def noise_count(self) -> float | None:
        count = self.mask_stats.present * self.data.size
        return count if self.options.stabilize else None

    def without_imputation(self) -> Strategy:
        return Observed(self.data, self.options, self.mask_stats).compress()

    def weighted_sweep(self, operand: Operand, count: float | None = None) -> Sweep:
        """A sweep on observed entries, under a learned prior if `stabilize` is on.

        `count` is their number, if it is not the data's.
        """
        mixed = self.mixes(operand)
        operand = operand if mixed else operand.narrowed(False)
        plain = replace(self.sweep_over(operand), mixed=mixed)
        if not self.noise_count:
            return plain
        like, count = operand.like.real, count or self.noise_count
        present = {m: constant(on, like) for m, on in self.mask_stats.slices.items()}
        shared = {own.name: getattr(plain, own.name) for own in fields(plain)}
        return VariationalSweep(**shared, count=count, present=present)

    def sweep_over(self, operand: Operand) -> Sweep:
        # An estimate has weights of 1, whatever the data's, so l2_reg is rescaled.
        sweep = super().sweep_over(operand)
        ratio = operand.mean_weight / self.mask_stats.mean_weight
        return replace(sweep, ridge=sweep.ridge * ratio)

    def strength(self, default: float) -> float:
        """The λ of the same entries unweighted, in the units of the weighted error.

        Large weights inflate the energy that errors are relative to, and weight on
        small entries inflates the components' relative norms. λ is rescaled so that
        neither strengthens the regularization.
        """
        stats, energy, shape = self.mask_stats, self.data.energy, self.data.shape
        unweighted = policy.strength(sum(shape) / self.data.size / stats.present)
        if not energy or not stats.plain_energy:
            return unweighted
        inflation = max(energy / (stats.typical * stats.plain_energy), 1)
        norm_ratio = energy / stats.plain_energy * stats.present / stats.mean_weight
        return unweighted / inflation**0.5 * norm_ratio ** (1 / len(shape))


@dataclass(frozen=True)
class Observed(Incomplete):
    """Every sweep is on the observed entries. Estimates serve starts and restarts."""

    #: Every estimate is compressed with the same random numbers.
    seed: int = 0

    starts_from_estimate = True

    def compress(self) -> Self:
        """Only the estimates are compressed, each when it is needed."""
        return replace(self, seed=int(self.compression_rng.integers(2**31)))

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        complete = self.on_estimate(self.mask_stats.mean)
        yield from map(complete.lift, complete.starts(rng))

    def on_estimate(self, model: Factors) -> Strategy:
        options = replace(self.options, l2_reg=0.0)
        plan = plan_for_core(self.data, options.plan, options.rank)
        estimate = Compression(self.estimate(model, plan))
        return ThroughCore(self.data, options, compression=estimate)

    def without_weights(self) -> Strategy | None:
        stats = self.mask_stats
        if stats.typical * stats.present > policy.EVEN_WEIGHTS * stats.mean_weight:
            return None
        data, options = self.data.binarized(), replace(self.options, l2_reg=0.0)
        return Observed(data, options, mask_statistics(data, checked=True), self.seed)

    def missing_components(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        residual = self.estimate(solution, plan_for_starts(self.data.shape, count), 0)
        found, energies = components.strongest(residual.core, count)
        return lift(found, residual.bases), energies

    def estimate(self, model: Factors, plan: Plan, keep: float = 1.0) -> Compressed:
        """The compressed estimate from `model`; with `keep=0`, only its residual."""
        rng = self._rng()
        return compress_estimate(self.data, model, self.mask_stats, plan, rng, keep)

    def fill_empty_rows(self, model: Iterate) -> Iterate:
        """Give the row of each empty slice the mean of the factor's other rows."""
        sweep, factors = self.on_data, list(model.factors)
        # A structured constraint has already chosen those rows.
        modes = set(self.mask_stats.slices) & set(sweep.rules.modes)
        modes -= set(sweep.rules.structures)
        if not modes:
            return model
        for mode in modes:
            present = constant(self.mask_stats.slices[mode], factors[mode])
            mean = factors[mode] @ present / present.sum()
            factors[mode] = factors[mode] * present + mean[:, None] * (1 - present)
        squared = (model.error / sweep.operand.relative(1.0)) ** 2
        return sweep.with_error(factors, squared)._replace(posterior=model.posterior)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)
