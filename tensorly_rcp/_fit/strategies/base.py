"""The interface of a strategy, which adapts least squares to one kind of data.

A strategy supplies the starts, the sweep that the search runs, and the sweep that
refines the result. The search may run on a *core*: the data projected on an orthonormal
basis Qₙ in each compressed mode. To *lower* a factor is to project it, Ãₙ = QₙᴴAₙ, and
to *lift* it is to return to full length, Aₙ = QₙÃₙ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._compress import Compression
from ..._linalg import Factors, balance
from ..._operands.base import Operand
from ..._operands.dense.compressed import Compressed
from ..._operands.observed.mask_stats import MaskStatistics
from ..._solvers.constraints.feasibility import feasible
from ..._solvers.loop import Iterate
from ..._solvers.mixed_precision import fits_single
from ..._solvers.sweep import Rules, Sweep
from .. import policy
from ..assembly import to_factors
from ..options import Options


class Refiner(NamedTuple):
    """The sweeps on the full tensor that follow the search."""

    step: Sweep
    #: The multiplications in one sweep.
    cost: float
    #: Whether they could improve on the search's solution.
    wanted: bool
    #: A cheaper way to make the first of them.
    first: Sweep | None = None


class Imputation(NamedTuple):
    #: The full-length model that the missing entries were taken from.
    model: Factors
    #: This multiple of its squared distance from a better model is noise in the tensor.
    noise_gain: float


@dataclass(frozen=True)
class Strategy(ABC):
    """Factors pass in and out in its own coordinates; `lift` gives full-length ones.

    The defaults suit a strategy that solves on the data itself.
    """

    data: Operand
    options: Options
    #: None for complete data.
    mask_stats: MaskStatistics | None = None
    #: The result of `compress`, in the strategies that have a core.
    compression: Compression = field(default=None, kw_only=True)  # type: ignore[assignment]

    #: Whether its starts come from an estimate of the complete tensor, `on_estimate`.
    starts_from_estimate: ClassVar[bool] = False

    @abstractmethod
    def compress(self) -> Self:
        """The strategy with the compression that all ranks and starts share."""

    @abstractmethod
    def starts(self, rng: np.random.Generator) -> Iterator[Factors]:
        """Yield its own starts without end, the most promising first."""

    def given_start(self) -> Factors | None:
        """The caller's `init` as feasible full-length factors, if it is a model."""
        options = self.options
        if options.start is None:
            return None
        factors = to_factors(options.start, options, self.data)
        if options.l2_reg and options.free_modes:
            # l2_reg would shrink a factor to zero if the other factors were small.
            factors = balance(factors, options.free_modes)
        return feasible(factors, options.constraints, options.fixed_modes)

    def with_options(self, **changes: Any) -> Self:
        return replace(self, options=replace(self.options, **changes))

    def on_estimate(self, model: Factors) -> "Strategy":
        """The strategy for the complete tensor, as it is estimated from a model."""
        return self

    def without_weights(self) -> "Strategy | None":
        """The strategy for the same entries unweighted, if their weights differ."""
        return None

    @property
    def imputation(self) -> Imputation | None:
        """How the tensor of `sweep` was imputed, if it was."""
        return None

    def imputed_from(self, model: Factors) -> Self:
        """The strategy with its missing entries imputed again, from this model."""
        return self

    def without_imputation(self) -> "Strategy":
        """The strategy whose search runs on the observed entries alone."""
        return self

    @abstractmethod
    def missing_components(
        self, solution: Factors, count: int
    ) -> tuple[Factors, np.ndarray]:
        """Up to `count` components fitted to the residual, and their energies."""

    @cached_property
    def on_data(self) -> Sweep:
        """A sweep over the full tensor."""
        return self.sweep_over(self.data)

    @cached_property
    def sweep(self) -> Sweep:
        """The sweep that the search runs."""
        return self.on_data

    @property
    def exact(self) -> bool:
        """Whether the errors of `sweep` are the true errors against the data."""
        return True

    @property
    def observations(self) -> float:
        """The effective sample size, in entries of equal weight."""
        return self.data.observations

    def on_host(self) -> "Strategy | None":
        """The same strategy with its `sweep` in NumPy, if that is small enough."""
        return None

    def lift(self, factors: Factors) -> Factors:
        return factors

    def lower(self, factors: Factors) -> Factors:
        return factors

    def before_refinement(self, model: Iterate, skipped: bool) -> Iterate:
        """Correct a lifted model whose error under `sweep` is only nearly exact."""
        return model

    def fill_empty_rows(self, model: Iterate) -> Iterate:
        """Set the factor rows of the slices that have no observed entry."""
        return model

    def refiner(self) -> Refiner:
        return Refiner(
            self.on_data, self.on_data.operand.cost(self.options.rank), False
        )

    @property
    def core(self) -> Compressed | None:
        """The compression that the report describes."""
        return None

    def complete_surrogate(self, factors: Factors) -> Operand:
        """The cheapest complete tensor on which to compute the core consistency."""
        return self.data.imputed(factors)

    @property
    def noise_count(self) -> float | None:
        """The number of observed entries, if the sweeps learn a prior from them."""
        return None

    def strength(self, default: float) -> float:
        """The ridge's λ in the units of this strategy's errors."""
        return default

    def mixes(self, operand: Operand) -> bool:
        """Whether sweeps on `operand` may multiply in single precision."""
        large = operand.cost(self.options.rank) > policy.SINGLE_COST
        in_range = fits_single(operand.energy, operand.mean_weight**2)
        # A caller's own tol may need double precision.
        return operand.narrows and large and in_range and self.options.tol is None

    @property
    def compression_rng(self) -> np.random.Generator:
        options = self.options
        return (
            options.rng
            if options.plan.modes
            else np.random.default_rng(policy.FIXED_SEED)
        )

    def sweep_over(self, operand: Operand) -> Sweep:
        """A sweep with the caller's options, on the data or an approximation of it."""
        options, constraints = self.options, self.options.constraints
        # Unconstrained modes come first, since they can absorb any sign.
        modes = sorted(
            options.free_modes, key=lambda m: (bool(constraints[m]), operand.depth(m))
        )
        updates = (constraints[mode] or options.method.update for mode in modes)
        ridge = options.l2_reg
        if ridge and self.data.scale != 1 and modes:
            # The penalty is on the caller's factors, not on the rescaled ones.
            change = (2 / len(modes) - 2) * math.log(self.data.scale)
            ridge = math.exp(min(math.log(ridge) + change, 200.0))
        rules = Rules(tuple(modes), tuple(updates))
        return Sweep(operand, rules, ridge, workspace=options.workspace)
