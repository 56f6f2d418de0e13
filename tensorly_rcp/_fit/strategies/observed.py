"""Data with missing entries or weights: weighted least squares on the observed ones.

Starts and restarts need a complete tensor. They use an *estimate* of it: a model plus
its observed residual divided by the mean weight (inverse-probability weighting).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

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
from ..options import Options
from ..starts import rescaled_start, starts_on_core
from .base import Strategy
from .preliminary import fit_estimate, fit_first_start, fit_rank_one, pruned_starts


@dataclass(frozen=True)
class Incomplete(Strategy):
    """The base of the strategies for incomplete data."""

    data: Blocked
    mask_stats: MaskStatistics

    @cached_property
    def on_data(self) -> Sweep:
        rank = self.options.rank + policy.EXTRA_COMPONENTS
        return self.weighted_sweep(weighted(self.data, self.mask_stats, rank))

    @property
    def observations(self) -> float:
        return self.mask_stats.observed * self.data.size

    def weighted_sweep(self, operand: Operand) -> Sweep:
        """A sweep on observed entries, under a learned prior if `stabilize` is on."""
        mixed = self.mixes(operand)
        operand = operand if mixed else operand.narrowed(False)
        plain = replace(self.sweep_over(operand), mixed=mixed)
        if not self.options.stabilize:
            return plain
        like, count = operand.like.real, self.mask_stats.present * self.data.size
        present = {m: constant(on, like) for m, on in self.mask_stats.slices.items()}
        shared = {field.name: getattr(plain, field.name) for field in fields(plain)}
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

    #: The compressed estimate whose model is the mean.
    first: Compressed
    seed: int

    @classmethod
    def of(
        cls,
        data: Blocked,
        options: Options,
        mask_stats: MaskStatistics,
        rng: np.random.Generator,
    ) -> Self:
        plan = plan_for_core(data, options.plan, options.rank)
        first = compress_estimate(data, mask_stats.mean, mask_stats, plan, rng)
        return cls(data, options, mask_stats, first, int(rng.integers(2**31)))

    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        options, sweep = self.options, self.sweep_over(self.first)
        if options.init != "auto" or not options.n_iter_max:
            return starts_on_core(self, self.first, sweep, rng)
        # Surplus components help to avoid the many local minima of undersampled data.
        rank = options.rank + policy.EXTRA_COMPONENTS * self._is_undersampled
        wide = replace(self, options=replace(options, rank=rank, init="random"))
        random = starts_on_core(wide, self.first, sweep, rng)
        usual: Iterator = itertools.chain([self._from_estimate(rank, rng)], random)
        # These are for data whose structure the estimate may not reveal.
        special = [] if self._has_equal_weights else [self._without_weights]
        if self._is_undersampled:
            usual = pruned_starts(self, usual)
            special.append(self._positive)
        leading = itertools.islice(usual, int(self._has_equal_weights))
        return itertools.chain(leading, (start(rng) for start in special), usual)

    @property
    def _is_undersampled(self) -> bool:
        """Whether an estimate of the complete tensor is too poor as the only start."""
        observed = self.mask_stats.observed
        parameters = self.options.rank * sum(self.data.shape)
        too_few = parameters > policy.UNDERSAMPLED * observed * self.data.size
        clustered = self.mask_stats.autocorrelated > policy.MOST_AUTOCORRELATED
        return bool((too_few or clustered) and observed < policy.IMPUTABLE)

    @property
    def _has_equal_weights(self) -> bool:
        """Whether the observed entries all have much the same weight."""
        stats = self.mask_stats
        return stats.typical * stats.present > policy.EVEN_WEIGHTS * stats.mean_weight

    def _without_weights(self, rng: np.random.Generator) -> Factors:
        """An unweighted fit. Weights discount noise, but can also obscure structure."""
        data = self.data.binarized()
        options = replace(self.options, tol=None, l2_reg=0.0)
        mask_stats = mask_statistics(data, checked=True)
        strategy = Observed.of(data, options, mask_stats, self._rng())
        return fit_first_start(strategy, policy.PRELIMINARY_SWEEPS, rng)

    def _positive(self, rng: np.random.Generator) -> Factors:
        """Random positive factors, since much data is close to such a model."""
        data, rank = self.data, self.options.rank
        draws = [constant(rng.random((rank, n)), data.like) for n in data.shape]
        return rescaled_start(self, draws, data.energy / self.mask_stats.mean_weight)

    def _from_estimate(self, rank: int, rng: np.random.Generator) -> Factors:
        """A fit of the estimate from a rank-one model, which far beats the mean's."""
        plan = plan_for_core(self.data, self.options.plan, self.options.rank)
        estimate = self.estimate(fit_rank_one(self, self.first), plan)
        options = replace(self.options, rank=rank)
        return fit_estimate(estimate, options, policy.RESTART_SWEEPS, rng)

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

    @property
    def core(self) -> Compressed:
        return self.first
