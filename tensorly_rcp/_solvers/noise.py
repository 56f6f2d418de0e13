"""The robust loss: a mixture of Student's t noise and uniform outliers.

The data may be any real numbers. A residual r, times the square root of its weight, has
the density

    p(r) = (1 − ε) t₅(r / σ) / σ + ε / W,

where t₅ is Student's t with 5 degrees of freedom, ε is the fraction of outliers and W
is the width of their range. The loss is the mean of −log p(r). Expectation-maximization
(EM) estimates σ and ε on a sample of the entries. The heavy tails allow for real detail
that the model lacks, so that only gross errors count as outliers.

`OutlierMixture` and `Clip` are also rules that map entries to pseudo-observations,
which are the model plus a reduced residual. Least squares then fits those.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import tensorly as tl

from .._backend import Array, adopt, compiled, dtype_name, to_host, traceable
from .._linalg import Factors, constant, hadamard
from .._operands.blocks import Blocked, Partials, Window, restrict
from .._operands.dense.tensor import Dense
from .._operands.entrywise import (
    EntryBatch,
    EntryList,
    InMemoryBlock,
    batches,
    count_observed,
    drawn,
)
from .._operands.observed.dense import Masked
from .._operands.scaling import scale_for

# With 5 degrees of freedom the density is a reciprocal cube, which needs no root.
_FREEDOM = 5
_PEAK = 8 / (3 * math.pi * math.sqrt(_FREEDOM))
# Most entries must be inliers, and an outlier fraction of zero could never grow.
_LEAST_FRACTION, _MOST_FRACTION = 1e-9, 0.5
_MOST_STEPS, _EM_TOL = 50, 1e-3
# The size of the sample, and the number of its entries evaluated at a time.
_SAMPLED, _BATCH = 2**15, 2**12
# To cover each slice of a long mode, the sample grows to this many entries per slice
# and component, up to a limit. An entry takes about `_BYTES` with its work arrays.
_PER_COMPONENT, _MOST_SAMPLED, _BYTES = 16, 2**21, 200
# A lean sample has only so many, and fits the mixture to so many, which gives σ to 1%.
_LEAN_PER_COMPONENT, _LEAN_MIXTURE = 8, 2**13
# W is the data's range without this fraction at each end, so that one extreme value
# does not mask other outliers. It is at least `_NARROWEST` median absolute deviations,
# which is wider than noise.
_TRIMMED, _NARROWEST = 1e-3, 30
# With fewer pairs of entries in a common fibre, their covariance is unreliable.
_LEAST_PAIRS = 200
# Clipped at this many times σ, a residual shows how wide a ridge is, but not how high.
_CLIPPED = 2


@traceable
@dataclass(frozen=True)
class OutlierMixture:
    """The mixture, with σ as `scale`, ε as `share` and W as `width`.

    As a rule, it multiplies each residual by its posterior inlier probability.
    """

    scale: float
    share: float
    width: float

    def odds(self, residual: Array) -> Array:
        """The posterior odds that an entry is an outlier. They may overflow."""
        least = self.share / (1 - self.share) * self.scale / (_PEAK * self.width)
        root = least ** (1 / 3)
        # In place, since this is much of the time of a robust fit.
        tail = residual * ((root / _FREEDOM) ** 0.5 / self.scale)
        tail *= tail
        tail += root
        odds = tail * tail
        odds *= tail
        return odds

    def __call__(self, batch: EntryBatch) -> Array:
        residual = batch.values - batch.model
        odds = self.odds(_standardized(residual, batch))
        odds += 1
        # Divide the residual by the inlier fraction, so that the expected step of a
        # refit has full length.
        odds *= 1 - self.share
        residual /= odds
        residual += batch.model
        return residual


@traceable
@dataclass(frozen=True)
class Clip:
    """The rule that clips each residual to at most `limit` (winsorization)."""

    limit: float

    def __call__(self, batch: EntryBatch) -> Array:
        residual = batch.values - batch.model
        if batch.weights is None:
            return batch.model + tl.clip(residual, -self.limit, self.limit)
        excess = tl.abs(_standardized(residual, batch)) / self.limit
        return batch.model + residual / tl.clip(excess, 1.0, None)


def _standardized(residual: Array, batch: EntryBatch) -> Array:
    """Scale residuals to a weight of 1. A weight is the reciprocal of a variance."""
    return residual if batch.weights is None else residual * tl.sqrt(batch.weights)


def _thinned(entries: EntryList) -> EntryList:
    """Evenly spaced entries, fewer than twice `_SAMPLED`."""
    coords, values, weights = entries
    if (step := len(values) // _SAMPLED) < 2:
        return entries
    kept = np.arange(0, len(values), step)
    return EntryList(tuple(c[kept] for c in coords), values[kept], weights[kept])


def residuals_at(entries: EntryList, factors: Factors) -> np.ndarray:
    """A model's residuals, standardized to a weight of 1."""
    coords, values, weights = entries
    matrices = [np.ascontiguousarray(to_host(factor).T) for factor in factors]
    residuals, ones = np.sqrt(weights), np.ones(len(factors[0]))
    for start in range(0, len(values), _BATCH):
        part = slice(start, start + _BATCH)
        model = hadamard(m.take(i[part], 0) for m, i in zip(matrices, coords)) @ ones
        residuals[part] *= values[part] - model
    return residuals


class ModelResiduals(NamedTuple):
    """A model, with its residuals on the sample and the mixture fitted to them."""

    factors: Factors
    residuals: np.ndarray
    noise: OutlierMixture
    #: The mean negative log-likelihood, up to a constant. It falls as log σ does.
    cost: float
    #: Anything that the caller wants to keep with the model.
    record: Any = None


@dataclass(frozen=True)
class Sample:
    """A sample of the data's observed entries, on the host."""

    data: Blocked
    #: The number of observed entries, from which the sample was drawn.
    observed: float
    entries: EntryList
    #: The same entries or, if they leave too few in each slice of a long mode, more.
    covering: EntryList
    #: Which entries σ is estimated from: all but the most frequent value. That value,
    #: such as the zero of a background, may be fitted exactly, which would make
    #: outliers of all others.
    informative: np.ndarray
    #: The median value, as a rank-one model.
    median: Factors
    width: float
    #: The smallest σ, which is that of rounding errors.
    least: float
    #: The mixture is fitted to at least so many entries, and fewer than twice that.
    for_mixture: int

    @classmethod
    def of(
        cls, data: Blocked, rank: int = 0, budget: int | None = None, lean: bool = False
    ) -> Self:
        """A `lean` one suits a fit. Scores are more sensitive to the mixture."""
        observed = count_observed(data)
        most = min(_MOST_SAMPLED, (budget or math.inf) / _BYTES)
        per_slice = rank * (_LEAN_PER_COMPONENT if lean else _PER_COMPONENT)
        count = max(_SAMPLED, min(per_slice * max(data.shape), most))
        covering = drawn(data, count / observed)
        if (covering.weights == 1).all():
            ones = np.broadcast_to(1.0, len(covering.weights))
            covering = covering._replace(weights=ones)
        entries = _thinned(covering) if lean else covering
        values, roots = entries.values, np.sqrt(entries.weights)
        distinct, counts = np.unique(values, return_counts=True)
        informative = values != distinct[counts.argmax()]
        informative |= counts.max() == 1 or len(distinct) == 1
        middle, root = float(np.median(values)), float(np.median(roots))
        sizes = (np.abs(values - middle) * roots)[informative]
        spread = float(np.quantile(sizes, 0.5, method="higher"))
        low, high = np.quantile(values[informative], [_TRIMMED, 1 - _TRIMMED])
        extent = float(high - low) * root
        typical = max(extent, spread) + abs(middle) * root
        if scale_for(typical / root * math.sqrt(data.size), data.like) < 1:
            raise ValueError(
                'tensor has values too far above its typical ones for loss="robust" '
                "to compute with both, such as a fill value; hide them with mask."
            )
        least = 4 * data.epsilon * (typical or 1.0)
        width = max(extent, _NARROWEST * max(spread, least))
        rows = [np.ones((1, length)) for length in data.shape]
        median = [constant(row, data.like) for row in (middle * rows[0], *rows[1:])]
        rest = informative, median, width, least, _LEAN_MIXTURE if lean else _SAMPLED
        return cls(data, observed, entries, covering, *rest)

    @cached_property
    def per_slice(self) -> list[np.ndarray]:
        """Per mode, how many of the `covering` entries each slice has."""
        pairs = zip(self.covering.coords, self.data.shape)
        return [np.bincount(index, minlength=length) for index, length in pairs]

    @np.errstate(over="ignore")
    def assess(self, factors: Factors, record: Any = None) -> ModelResiduals:
        residuals = residuals_at(self.entries, factors)
        noise = self._fit_mixture(residuals)
        cost = -np.log1p(1 / noise.odds(residuals)).mean() - math.log(noise.share)
        return ModelResiduals(factors, residuals, noise, float(cost), record)

    def _fit_mixture(self, residuals: np.ndarray) -> OutlierMixture:
        """Fit the mixture to these residuals, by EM."""
        step = max(len(residuals) // self.for_mixture, 1)
        residuals, informative = residuals[::step].copy(), self.informative[::step]
        sizes, squares = np.abs(residuals[informative]), residuals**2
        scale = float(np.median(sizes)) if len(sizes) else 0.0
        noise = OutlierMixture(max(scale, self.least), 0.1, self.width)
        for _ in range(_MOST_STEPS):
            inlier = 1 / (1 + noise.odds(residuals))
            weights = inlier * informative / (_FREEDOM + squares / noise.scale**2)
            # Dividing by the weights' sum has the same fixed point as the EM step, and
            # converges faster.
            scale = math.sqrt(weights @ squares / (weights.sum() or 1.0))
            fraction = 1 - float(inlier.mean())
            fraction = min(max(fraction, _LEAST_FRACTION), _MOST_FRACTION)
            last = noise
            noise = OutlierMixture(max(scale, self.least), fraction, self.width)
            if abs(noise.scale / last.scale - 1) + abs(fraction - last.share) < _EM_TOL:
                break
        return noise

    def prefers(
        self, first: ModelResiduals, second: ModelResiduals, differing: int = 0
    ) -> bool:
        """Whether `first` is better by more than fitting outliers could explain.

        The models differ in all of their components, or in only `differing`.
        """
        parameters = (differing or len(first.factors[0])) * sum(self.data.shape)
        return first.cost < second.cost - parameters / self.observed

    def clip(self, factors: Factors, fraction: float) -> Clip:
        """The rule that clips this fraction of a model's residuals."""
        sizes = np.abs(residuals_at(self.entries, factors)[self.informative])
        return Clip(max(float(np.quantile(sizes, 1 - fraction)), self.least))

    @np.errstate(over="ignore")
    def inliers(self, model: ModelResiduals) -> Masked | None:
        """The data with a model's outliers masked, if the sample holds all of it."""
        data, (coords, values, weights) = self.data, self.entries
        inlier = model.noise.odds(model.residuals) < 1
        if data.size > _SAMPLED or not inlier.any():
            return None
        dense = np.zeros((2, *data.shape), dtype_name(data.like))
        dense[0][coords], dense[1][coords] = values * inlier, weights * inlier
        kept, observed = (adopt(part, data.like) for part in dense)
        axes = tuple(range(len(data.shape)))
        return Masked(Dense(kept, axes, data.scale), Dense(observed, axes))

    def relative_error(self, model: ModelResiduals) -> float:
        _, values, weights = self.entries
        return math.sqrt(model.residuals @ model.residuals / (weights @ values**2 or 1))

    @np.errstate(over="ignore")
    def outlier_share(self, model: ModelResiduals) -> float:
        return 1 - float(np.mean(1 / (1 + model.noise.odds(model.residuals))))

    @np.errstate(over="ignore")
    def along_fibres(self, model: ModelResiduals) -> Iterator[tuple[float, float]]:
        """Per mode, the fraction of entries in whole fibres of outliers, and the
        fraction of the clipped residual's energy that is the same all along a fibre.

        The first is the covariance of the outlier labels of neighbours in a fibre, over
        the inlier fraction. The second is the correlation of any two of its entries.
        Outliers that are placed independently give zero for both.
        """
        coords, limit = self.entries.coords, _CLIPPED * model.noise.scale
        outlier = model.noise.odds(model.residuals) > 1
        fraction, clipped = float(outlier.mean()), model.residuals.clip(-limit, limit)
        for mode in range(len(coords)):
            # On a huge sparse tensor the keys wrap around, and still hardly collide.
            key = np.zeros(len(outlier), np.uint64)
            for other in [*range(mode), *range(mode + 1, len(coords)), mode]:
                key *= np.uint64(self.data.shape[other])
                key += coords[other].astype(np.uint64)
            order = np.argsort(key)
            paired = np.diff((key - coords[mode].astype(np.uint64))[order]) == 0
            if paired.sum() < _LEAST_PAIRS:
                continue
            centred, energy = outlier[order] - fraction, clipped @ clipped
            covariance = (centred[1:] * centred[:-1])[paired].mean()
            fibre = np.append(0, np.cumsum(~paired))
            sums, counts = np.bincount(fibre, clipped[order]), np.bincount(fibre)
            shared = (sums @ sums - energy) / (counts @ (counts - 1))
            yield covariance / (1 - fraction or 1), shared * len(order) / (energy or 1)

    @np.errstate(over="ignore")
    def full_neg_log_likelihood(self, factors: Factors) -> float:
        """The cost on all entries. Ranks differ by less than the sampling error."""
        noise = self.assess(factors).noise
        (total,) = self.data.sum_blocks(partial(_cost_partials, noise, factors), "cost")
        return -float(total) / self.observed - math.log(noise.share)


def _cost_partials(
    noise: OutlierMixture, factors: Factors, block: InMemoryBlock, window: Window
) -> Partials:
    return [(_log_likelihood(block, noise, restrict(factors, window)), ())]


@compiled(elementwise=True)
def _log_likelihood(
    block: InMemoryBlock, noise: OutlierMixture, factors: Factors
) -> Array:
    total = 0.0
    for batch in batches(block.in_double(), factors):
        odds = noise.odds(_standardized(batch.values - batch.model, batch))
        total += batch.observed(tl.log(1 + 1 / odds)).sum()
    return total
