"""All resamples of complete data at once, by least squares on a core.

A resample weights each sample by the number of times that it was drawn. That leaves the
update of the samples' own factor as it is, and puts the weights on that factor in the
updates of the others. So all resamples share one tensor, and run as concurrent starts.

1. Compress each mode but the samples' onto its loadings and some further directions.
2. Converge every resample on that core from the model, and try its rivals too.
3. Update each mode once more with that mode uncompressed, since most of the noise in
   its loadings lies outside the core.

The products with the data run on its backend, and the small rest in NumPy. There the
samples are the first mode.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from .._backend import Array, quiet_products, to_host, use
from .._fit import policy
from .._fit.assembly import from_cp
from .._fit.losses import Fitted
from .._fit.options import Options
from .._linalg import (
    TINY,
    Factors,
    adjoint,
    diagonal,
    double,
    gram_product,
    hadamard,
    inner,
    leading_vectors,
    orthonormal,
    row_energies,
    solve,
    unit_rows,
)
from .._operands.blocks import Blocked
from .._operands.dense.compressed import Bases, Compressed, lift, lower
from .._operands.dense.tensor import Dense, squarest_split
from .._operands.reduction import reduced
from .._solvers import stabilizer
from .._solvers.constraints import Constraints
from .._solvers.mixed_precision import fits_single
from ..result import RandomizedCPTensor

# The directions beside the loadings. With none, the standard errors of real data come
# out at as little as half of those from full refits.
_DIRECTIONS = 10
# The resamples have converged once a sweep moves each component by less than this
# fraction of its distance from the model. On exact data that distance is rounding.
_STILL, _ROUNDING = 0.002, 1e-10
_MOST_SWEEPS = 150
# Above this relative error, the noise far exceeds the rounding of single precision.
_NOISY = 0.01
# A rival has converged on all samples, so a few sweeps show where it is better.
_RIVAL_SWEEPS = 8
# A non-negative update only approaches its solution, so the last one is repeated.
_REPEATS = 3


def suits(fitted: Fitted, options: Options) -> bool:
    """Whether it is plain least squares in memory, with the usual compression."""
    penalized = options.l2_reg or options.denoise or options.structured
    usual = options.method.revisits and options.plan.trims and not options.fixed_modes
    plain = options.loss == "squared" and usual and not penalized
    return plain and isinstance(fitted.data, Dense)


def resampled(
    fitted: Fitted,
    starts: Sequence[RandomizedCPTensor],
    mode: int,
    draws: Iterator[np.ndarray],
    options: Options,
) -> Iterator[Factors]:
    """Yield the stacked factors, but for `mode`, of the resamples in each batch.

    Each of `draws` lists a resample's samples. The first of `starts` is the model.
    """
    data, model = fitted.data, from_cp(fitted.model, options, fitted.data)
    assert fitted.strategy and fitted.strategy.core
    order = [mode, *(other for other in range(len(model)) if other != mode)]
    bases = list(map(_basis, model, fitted.strategy.core.bases))
    bases[mode] = None
    problem = _Problem(
        bases=tuple(None if bases[m] is None else to_host(bases[m]) for m in order),
        wide=[_all_but(other, data, bases, order) for other in order[1:]],
        constraints=tuple(options.constraints[own] for own in order),
        energy=data.energy,
        strength=policy.strength(sum(data.shape) / data.size) * options.stabilize,
        error=fitted.model.report.relative_error,
    )
    models = (from_cp(start, options, data) for start in starts)
    on_host = [[to_host(factors[own]) for own in order] for factors in models]
    partials = max(sum(squarest_split(tensor.shape)[1:]) for tensor in problem.wide)
    size = options.workspace // (options.rank * (partials + 4 * sum(data.shape)))
    while batch := list(itertools.islice(draws, max(int(size), 1))):
        counts = [[np.bincount(rows, minlength=data.shape[mode])] for rows in batch]
        with use("numpy"), quiet_products():
            found = problem.fit(on_host, np.array(counts, float))
        yield found


def _basis(factor: Array, of_fit: Array | None) -> Array | None:
    """The span of the loadings, and the leading directions of the data outside it."""
    if of_fit is None:
        return None
    span, leading = (
        orthonormal(factor.T),
        double(of_fit[:, : len(factor) + _DIRECTIONS]),
    )
    outside = leading_vectors(leading - span @ (adjoint(span) @ leading), _DIRECTIONS)
    return orthonormal(tl.concatenate([span, outside], axis=1))


def _all_but(mode: int, data: Blocked, bases: list, order: list[int]) -> Dense:
    """The data compressed in every mode but one, in NumPy and with modes in `order`."""
    matrices = [None if q is None else adjoint(q) for q in bases]
    matrices[mode] = None
    array = to_host(reduced(data, matrices)).transpose(order)
    return Dense(np.ascontiguousarray(array), tuple(range(len(order))))


@dataclass(frozen=True)
class _Problem:
    bases: Bases
    #: For each mode from the second on, the core with that mode uncompressed.
    wide: list[Dense]
    constraints: Constraints
    #: The data's energy, the stabilizer's strength, and the model's relative error.
    energy: float
    strength: float
    error: float

    def fit(self, starts: list[Factors], weights: np.ndarray) -> Factors:
        """The full-length factors from the second on, for a stack of `weights`."""
        # A constraint refers to its full-length factor, which is lowered in each sweep.
        pairs = list(zip(self.bases, self.constraints))
        within = tuple(basis if rule else None for basis, rule in pairs)
        after = tuple(None if rule else basis for basis, rule in pairs)
        last = None if self.bases[-1] is None else adjoint(self.bases[-1])
        tensor = self.wide[-1].multiply_all([None] * len(self.wide) + [last])
        single = self.error > _NOISY and fits_single(self.energy, 1.0)
        core = Compressed(tensor, within, 0.0).narrowed(single)
        first, *rivals = (lower(start, after) for start in starts)
        found, lowest = self._converge(core, first, weights, _MOST_SWEEPS)
        for rival in rivals:
            trial, objective = self._converge(core, rival, weights, _RIVAL_SWEEPS)
            for own, factor in zip(found, trial):
                own[objective < lowest] = factor[objective < lowest]
            lowest = np.minimum(lowest, objective)
        small, found = lower(found, within), lift(found, after)
        lifted = []
        for mode, tensor in enumerate(self.wide, 1):
            factors = [*small[:mode], found[mode], *small[mode + 1 :]]
            factors, _ = self._sweep(tensor, factors, weights, [mode], _REPEATS)
            lifted.append(factors[mode])
        return lifted

    def _converge(
        self, core: Compressed, start: Factors, weights: np.ndarray, limit: int
    ) -> tuple[Factors, np.ndarray]:
        """ALS with Nesterov's momentum, which restarts when a sweep turns back.

        Return the stacked factors and each resample's objective.
        """
        count, origin = len(weights), list(map(unit_rows, start[1:]))
        found = [np.tile(factor, (count, 1, 1)) for factor in start]
        active, streak = np.arange(count), np.zeros((count, 1, 1))
        objective, distances = np.zeros(count), np.zeros((count, len(start[0])))
        ahead, modes = found, range(len(start))
        for _ in range(limit):
            (scores, *new), objective[active] = self._sweep(core, ahead, weights, modes)
            old, units = [own[active] for own in found[1:]], list(map(unit_rows, new))
            onward = sum(inner(n - a, n - o) for n, a, o in zip(new, ahead[1:], old))
            streak = (streak + 1) * (np.asarray(onward) > 0)[:, None, None]
            moved = [n + streak / (streak + 3) * (n - o) for n, o in zip(new, old)]
            distances[active] = _distances(units, origin)
            steps = _distances(units, list(map(unit_rows, old)))
            goes_on = (steps > _STILL * distances.mean(axis=0) + _ROUNDING).any(axis=1)
            found[0][active[~goes_on]] = scores[~goes_on]
            for own, factor in zip(found[1:], new):
                own[active] = factor
            ahead = [scores, *moved]
            if not goes_on.all():
                active, streak, weights, *ahead = (
                    own[goes_on] for own in (active, streak, weights, *ahead)
                )
            if not len(active):
                break
        found[0][active] = ahead[0]
        return found, objective

    def _sweep(
        self,
        tensor: Dense | Compressed,
        factors: Factors,
        weights: np.ndarray,
        modes: Sequence[int],
        repeats: int = 1,
    ) -> tuple[Factors, np.ndarray]:
        """Update `modes`, with the stabilizer's ridge as in `_solvers/sweep.py`.

        The objective is the penalized squared error, less the resample's energy.
        """
        factors, weighted = list(factors), [factors[0] * weights, *factors[1:]]
        grams = [own.conj() @ other.mT for own, other in zip(factors, weighted)]
        identity, ridges = np.eye(factors[0].shape[1]), self._loading(grams)
        # A resample may have fewer different samples than there are components.
        loading = 1 + identity * (ridges[:, None, :] + _ROUNDING)
        for mode, mttkrp in tensor.products(weighted, modes):
            system = gram_product(grams, without=mode) * loading + TINY * identity
            factor = factors[mode]
            if rule := self.constraints[mode]:
                for _ in range(repeats):
                    factor = rule(system, mttkrp - system @ factor, factor, 1.0)
            else:
                factor = solve(system, mttkrp)
            factors[mode], weighted[mode] = factor, factor if mode else factor * weights
            grams[mode] = factor.conj() @ weighted[mode].mT
        products = hadamard(grams)
        penalty = len(grams) * (ridges * diagonal(products)).sum(axis=1)
        change = products.sum(axis=(1, 2)).real - 2 * inner(factor, mttkrp)
        return factors, change + penalty

    def _loading(self, grams: list[np.ndarray]) -> np.ndarray:
        """Each component's ridge, over its entry of the Gram matrix."""
        fractions = hadamard(map(diagonal, grams)) / (self.energy or 1.0)
        penalty = self.strength * stabilizer.regularizer(fractions, len(grams)).mean()
        rate = stabilizer.exchange_rate(self.error, penalty)
        scale = self.strength * rate * self.error
        return stabilizer.diagonal_loading(fractions, len(grams), scale)


def _distances(first: Factors, second: Factors) -> np.ndarray:
    """Per resample and component, the distance between its vectors in two models."""
    return np.sqrt(sum(row_energies(a - b) for a, b in zip(first, second)))
