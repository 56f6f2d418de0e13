"""Variational Bayes CP with a learned prior, for missing entries and denoising.

The model is similar to that of Zhao, Zhang and Cichocki (2015). The entries are the CP
model plus Gaussian noise, real or complex, and the rows of each factor are drawn from
one Gaussian prior. The posterior is mean-field: each entry of a factor has a mean,
which is the factor, and a variance. Over n observed entries, a sweep minimizes

    √(expected squared error) · exp(KL / n) + the stabilizer's regularizer,

where the error is relative, and KL is the Kullback-Leibler divergence of the posterior
from the prior. The first summand is exp(−ELBO / n) up to a constant factor. The priors
and the noise variance are set to their optima in every sweep (empirical Bayes), so
neither needs tuning, and components that the data does not support shrink away.

A caller's penalty adds to the squared error, but is not noise. So KL is then tempered:
it is multiplied by the fraction of that sum which is error.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._backend import Array, compiled, to_floats
from .._linalg import (
    TINY,
    Factors,
    add_diagonals,
    constant,
    diagonal,
    gram,
    hadamard,
    inner,
    row_energies,
    side_by_side,
)
from .._operands.base import Equations
from .loop import Iterate, Move
from .sweep import Constants, Rules, State, Sweep, Swept, run_sweep

#: A mode's prior has correlations only if it has this many rows per component.
ROWS_PER_COMPONENT = 3
#: The first noise estimate is at most this fraction of the energy. A start's error is
#: mostly not noise, and treating it as noise would shrink every component.
_FIRST_NOISE = 0.02
#: This fraction of a factor's mean square is added to its first prior variances.
_FIRST_VARIANCE = 1e-2
# A start whose squared relative error exceeds this is treated as arbitrary.
_NO_FIT = 0.5
# Below this fraction of the energy, the variances' part of the error is rounding.
_ROUNDING = 1e-13
# Keeps correlations below 1, at which their matrix would be singular.
_ABOVE_ONE = 1 + 1e-10
# Keeps exp(KL / n) finite when a huge tensor has only a few observed entries.
_MOST_KL = 300.0
# A component with less than this fraction of the energy is lost in rounding.
_SMALLEST = 1e-32


class Prior(NamedTuple):
    mean: Array
    precision: Array


class Posterior(NamedTuple):
    """The posterior variances and the hyperparameters. The means are the factors."""

    #: Per free mode, each entry's variance, and the prior of its rows.
    variances: dict[int, Array]
    priors: dict[int, Prior]
    #: The noise variance of an entry of weight 1.
    noise: float
    #: The stabilizer's ridge is proportional to this, in place of the error.
    effective_error: float
    #: The weight of KL in the next sweep, and the objective with that weight.
    tempering: float = 1.0
    tempered: float = math.inf


@dataclass(frozen=True)
class VariationalSweep(Sweep):
    """A sweep whose operand has `moments`, and whose iterates have a `Posterior`."""

    #: The number of observed entries.
    count: float = 1.0
    #: For each mode that has wholly missing slices: 0 at those, and 1 at the others.
    present: dict[int, Array] = field(default_factory=dict)
    #: Whether the prior of a long mode has correlations.
    correlated: bool = True

    def state(self, move: Move) -> Any:
        current = move.current
        current = current if current.posterior else self._first(current)
        return super().state(move._replace(current=current)), current.posterior

    def effective_error(self, current: Iterate) -> float:
        return current.posterior.effective_error

    def swept(self, state: Any, constants: Constants) -> tuple:
        return _variational_sweep(
            self.operand, self.rules, state, constants, self.present, self.correlated
        )

    def finish(self, before: Iterate, swept: tuple) -> Iterate:
        plain, (variances, priors), sums = swept
        operand, new = self.operand, super().finish(before, plain)
        excess, divergence, smallest = to_floats(sums)
        if smallest * self._per_energy < _SMALLEST:
            fractions = new.energies * self._per_energy
            factors = _without_underflow(new.factors, variances, fractions)
            new = new._replace(factors=factors)
        if excess <= _ROUNDING * operand.energy:
            excess = divergence = 0.0
        expected, penalized = (
            (part / operand.relative(1.0)) ** 2 + excess
            for part in (new.error, new.penalized)
        )
        error = operand.relative(penalized)
        tempering = (expected + TINY) / (penalized + TINY)
        mean_kl = min(divergence / self.count, _MOST_KL)
        kl_factor = math.exp(tempering * mean_kl)
        free_energy = tempered = error * kl_factor
        posterior = before.posterior
        if penalized > expected and posterior and posterior.tempered < math.inf:
            # A larger weight on KL must not count as an increase of the objective, so
            # the gain is measured at the previous weight.
            ratio = error * math.exp(posterior.tempering * mean_kl) / posterior.tempered
            free_energy = min(free_energy, before.objective() * ratio)
        noise = expected / self.count + TINY
        posterior = Posterior(
            variances, priors, noise, error / kl_factor, tempering, tempered
        )
        return new._replace(free_energy=free_energy, posterior=posterior)

    @functools.cached_property
    def plain(self) -> Sweep:  # type: ignore[override]
        return Sweep(self.operand, self.rules, self.ridge, mixed=self.mixed)

    def with_error(self, factors: Factors, squared: float) -> Iterate:
        # Without a posterior the objective is undefined, so any sweep improves on it.
        return super().with_error(factors, squared)._replace(free_energy=math.inf)

    def from_fit(self, fit: Iterate) -> Iterate:
        """Give a fit a posterior. Unlike a start's error, all of its error is noise."""
        noise = fit.error**2 * self.operand.energy / self.count
        first = _first_priors(fit.factors, self.rules.modes)
        return fit._replace(posterior=Posterior(*first, noise + TINY, fit.error))

    def _first(self, start: Iterate) -> Iterate:
        """Give a start its first posterior."""
        factors, modes, error = start.factors, self.rules.modes, start.error
        if error == math.inf:
            error = self.measure(factors).error
        if error**2 > _NO_FIT:
            # Its scale is arbitrary, and a prior of that scale would keep it there.
            factors = _at_full_size(factors, self._per_energy, modes)
        noise = min(error**2, _FIRST_NOISE) * self.operand.energy / self.count
        posterior = Posterior(
            *_first_priors(factors, modes), noise + TINY, min(error, 1.0)
        )
        return start._replace(factors=factors, posterior=posterior)


@compiled("modes")
def _at_full_size(factors: Factors, per_energy: float, modes: tuple) -> Factors:
    """Scale `modes` so that the model has the data's energy. Zeros become ones."""
    factors = list(factors)
    for mode in modes:
        factors[mode] = factors[mode] + (row_energies(factors[mode]) == 0)[:, None]
    fraction = abs(hadamard(map(gram, factors)).sum()) * per_energy
    growth = (fraction + (fraction == 0)) ** (-0.5 / len(modes))
    return [f * growth if mode in modes else f for mode, f in enumerate(factors)]


@compiled("modes")
def _first_priors(factors: Factors, modes: tuple[int, ...]) -> tuple[dict, dict]:
    """Zero variances, and zero-mean priors with the scale of each factor's vectors."""
    variances, priors = {}, {}
    for mode in modes:
        factor = factors[mode]
        sizes = row_energies(factor) / factor.shape[1]
        sizes = sizes + _FIRST_VARIANCE * sizes.mean() + TINY
        identity = constant(np.eye(len(factor)), factor)
        variances[mode] = 0 * factor.real
        priors[mode] = Prior(0 * factor[:, :1], identity / sizes)
    return variances, priors


class _WithPosterior:
    """Wraps an operand for one sweep, adding priors and variances to its equations."""

    def __init__(self, operand: Any, posterior: Posterior, identity: Array) -> None:
        self.operand, self.posterior, self.identity = operand, posterior, identity
        self.variances = dict(posterior.variances)

    def equations(self, factors: Factors, modes: Sequence[int]) -> Iterator[Equations]:
        self.factors, noise = factors, self.posterior.noise
        blocks: list[tuple[Array, Array]] = []
        for mode, mttkrp, grams, squares in self.operand.moments(
            factors, modes, self.variances
        ):
            mean, precision = self.posterior.priors[mode]
            prior_precision = noise * precision
            correction = squares - diagonal(grams).mT
            # Rows with a common Gram matrix still have their own variances.
            blocks.append((squares + 0 * mttkrp[..., :1, :].real, correction))
            if sum(block.shape[-1] for block, _ in blocks) == factors[mode].shape[-1]:
                self.squares, self.correction = map(side_by_side, zip(*blocks))
                own = diagonal(prior_precision)[..., None]
                self.variances[mode] = noise / (self.squares + own + TINY)
                blocks = []
            grams = add_diagonals(grams + prior_precision[..., None, :, :], correction)
            yield mode, mttkrp + prior_precision @ mean, grams

    def totals(self, mode: int) -> tuple[Array, Array]:
        """Two corrections to the squared error, once the last `mode` is solved.

        The first is what `equations` added to the sweep's `change`. The second is the
        expected squared error minus the squared error of the means.
        """
        factor, (mean, precision) = self.factors[mode], self.posterior.priors[mode]
        others = inner(factor, self.correction * factor)
        prior = inner(factor, self.posterior.noise * precision @ (factor - 2 * mean))
        return others + prior, others + inner(self.squares, self.variances[mode])


@compiled("rules", "correlated")
def _variational_sweep(
    operand: Any,
    rules: Rules,
    state: tuple[State, Posterior],
    constants: Constants,
    present: dict,
    correlated: bool,
) -> tuple[Swept, tuple[dict, dict], tuple]:
    plain_state, posterior = state
    wrapped: Any = _WithPosterior(operand, posterior, constants.identity)
    swept = run_sweep(wrapped, rules, plain_state, constants)
    factors, (added, excess) = swept.factors, wrapped.totals(rules.modes[-1])
    if swept.change is not None:
        swept = swept._replace(change=swept.change - added)
    variances, priors, divergence = wrapped.variances, {}, 0.0
    for mode in rules.modes:
        if factors[mode] is not wrapped.factors[mode]:
            # The sweep has balanced the components' norms between the modes.
            before, after = map(row_energies, (wrapped.factors[mode], factors[mode]))
            growth = (after + TINY) / (before + TINY)
            variances[mode] = variances[mode] * growth[..., None]
        priors[mode], own = _learn(
            factors[mode],
            variances[mode],
            present.get(mode),
            wrapped.identity,
            correlated,
        )
        divergence = divergence + own
    sums = excess, divergence, -tl.max(-swept.energies, axis=-1)
    return swept, (variances, priors), sums


@compiled()
def _without_underflow(
    factors: Factors, variances: dict[int, Array], fractions: Array
) -> Factors:
    """Rescale the smallest components, so that they do not underflow.

    Otherwise a sweep that revived one would do so in one mode, whose vector would
    overflow.
    """
    factors, headroom = list(factors), _SMALLEST / (fractions + TINY)
    for mode, own in variances.items():
        least = _SMALLEST ** (1 / len(factors)) * own.sum(axis=1)
        wanted = least / (row_energies(factors[mode]) + TINY)
        growth = tl.clip(tl.minimum(wanted, headroom), 1.0, None)
        factors[mode] = factors[mode] * growth[:, None] ** 0.5
        headroom = headroom / growth
    return factors


def _learn(
    factor: Array,
    variances: Array,
    present: Array | None,
    identity: Array,
    correlated: bool,
) -> tuple[Prior, Array]:
    """The optimal prior for the rows that are `present`, and their KL divergence."""
    rank, count = factor.shape[-2:]
    related, logs = correlated and count >= ROWS_PER_COMPONENT * rank, tl.log(variances)
    if present is not None:
        factor, variances, logs = (part * present for part in (factor, variances, logs))
        count = present.sum()
    mean = factor.sum(-1)[..., None] / count
    centred = factor - (mean if present is None else mean * present)
    products = centred @ centred.conj().mT
    sizes = (diagonal(products) + variances.sum(-1)) / count
    log_det, precision = tl.log(sizes).sum(-1), identity / sizes[..., None]
    if related:
        # Work with correlations, since the components' norms may differ by any factor.
        roots = tl.sqrt(sizes)
        scales = roots[..., None] * roots[..., None, :]
        correlations = products / scales * ((1 - identity) / (count * _ABOVE_ONE))
        correlations = correlations + identity
        values, vectors = tl.eigh(correlations)
        log_det = log_det + tl.log(abs(values)).sum(-1)
        precision = vectors / abs(values)[..., None, :] @ vectors.conj().mT / scales
    return Prior(mean, precision), (count * log_det - logs.sum((-2, -1))) / 2
