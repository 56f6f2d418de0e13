"""Escape two bad fixed points of the robust iteration.

A component may fit an outlier, which then leaves no residual. Such a component has a
small participation ratio Π (Σ aᵢ²)² / Σ aᵢ⁴ (a product over its vectors a), and is
dropped. Or a whole slice may be classed as outliers. Its row of the factor is refitted
by least absolute deviations, with iteratively reweighted least squares (IRLS).
"""

import math
from collections.abc import Sequence

import numpy as np

from .._backend import to_host
from .._linalg import TINY, Factors, constant, hadamard
from .noise import ModelResiduals, Sample, residuals_at

# A slice is misfitted if most residuals exceed this many times the noise's scale.
_MISFIT = 3
# At most this many rows of a factor are refitted at a time, each on this many entries
# per component.
_MOST_ROWS, _PER_COMPONENT = 64, 16
_REWEIGHTINGS = 10
# Keeps the system of a row solvable if components are equal.
_DAMPING = 1e-12


def safeguarded(
    sample: Sample, model: ModelResiduals, modes: Sequence[int]
) -> ModelResiduals:
    """Apply both safeguards. Only `modes` are free, and constraints are ignored."""
    # With many short modes real components are narrow too, so each is judged alone.
    for kept in _without_each_spike(model.factors) if len(modes) > 1 else ():
        first, *others = model.factors
        pruned = sample.assess([first * constant(kept[:, None], first), *others])
        model = model if sample.prefers(model, pruned, 1) else pruned
    factors = _refit_slices(sample, model, modes)
    return model if factors is model.factors else sample.assess(factors)


def _without_each_spike(factors: Factors) -> np.ndarray:
    """A row of ones with a zero, for each component that may cover only outliers."""
    participation, size = np.ones(len(factors[0])), 1
    for factor in map(to_host, factors):
        squares = (factor / (np.abs(factor).max(axis=1)[:, None] + TINY)) ** 2
        participation *= squares.sum(axis=1) ** 2 / ((squares**2).sum(axis=1) + TINY)
        size *= factor.shape[1]
    narrow = (participation > 0) & (participation < math.sqrt(size))
    return 1 - np.eye(len(narrow))[narrow]


def _refit_slices(
    sample: Sample, model: ModelResiduals, modes: Sequence[int]
) -> Factors:
    """Refit the rows of misfitted slices, on the sample.

    The noise's scale falls as most rows converge. A row that converges more slowly,
    such as that of a slice with large values, would be left with only outliers and stop
    moving.
    """
    coords, _, weights = entries = sample.covering
    factors, rank, known = list(model.factors), len(model.factors[0]), sample.entries
    residuals = model.residuals if entries is known else residuals_at(entries, factors)
    limit = _MISFIT * model.noise.scale
    for mode in modes:
        large = np.flatnonzero((residuals > limit) | (residuals < -limit))
        counts = sample.per_slice[mode]
        fractions = np.bincount(coords[mode][large], None, len(counts)) / counts.clip(1)
        fractions[counts < 3 * rank] = 0
        misfitted = np.count_nonzero(fractions > 0.5)
        rows = np.argsort(-fractions)[: min(misfitted, _MOST_ROWS)]
        if not len(rows):
            continue
        # Take equally many of each row's entries, evenly spaced.
        places = np.linspace(0, counts[rows], _PER_COMPONENT * rank, False, dtype=int).T
        inside = np.flatnonzero(np.isin(coords[mode], rows, kind="table"))
        inside = inside[np.argsort(coords[mode][inside], kind="stable")]
        picks = inside[np.searchsorted(coords[mode][inside], rows)[:, None] + places]
        host = [to_host(factor).T for factor in factors]
        others = (host[m][index[picks]] for m, index in enumerate(coords) if m != mode)
        designs = hadamard(others) * np.sqrt(weights[picks])[..., None]
        change = np.zeros_like(host[mode])
        change[rows] = _lad_steps(designs, residuals[picks])
        if change.any():
            factors[mode] = factors[mode] + constant(change.T, factors[mode])
            residuals = residuals_at(entries, factors)
    changed = any(new is not old for new, old in zip(factors, model.factors))
    return factors if changed else model.factors


def _lad_steps(designs: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each row's change, by IRLS.

    It is zero unless it halves the median residual, which it cannot in a corrupted
    slice.
    """
    left, before = np.abs(residuals), np.median(np.abs(residuals), axis=1)
    identity = np.eye(designs.shape[-1])
    for _ in range(_REWEIGHTINGS):
        weighted = designs / np.maximum(left / before[:, None], 1e-3)[..., None]
        weighted = weighted.transpose(0, 2, 1)
        grams = weighted @ designs
        grams = grams * (1 + _DAMPING * identity) + TINY * identity
        steps = np.linalg.solve(grams, weighted @ residuals[..., None])
        left = np.abs(residuals - (designs @ steps)[..., 0])
    return steps[..., 0] * (np.median(left, axis=1) < before / 2)[:, None]
