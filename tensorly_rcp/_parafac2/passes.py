"""The passes over the data: find a basis of the columns, compress, and solve for C.

Stacked, the slices are one tall matrix X ≈ UᵀC. The part of U that belongs to slice k
is (Pₖ H Dₖ)ᵀ, and is called its `rows`.
"""

from typing import NamedTuple

import numpy as np

from .._compress.sketches import draw
from .._linalg import gram, khatri_rao, orthonormal, solve, times
from .._solvers import als
from .als import Update, damped
from .core import Core
from .inputs import Input
from .matrices import Matrix
from .slices import Slices

# The completion stops at this relative decrease of its error, at this error, or after
# so many passes.
_LEAST_GAIN, _EXACT, _MOST_PASSES = 1e-3, 1e-9, 200
# Its ridge keeps at least this fraction from one pass to the next. If it falls at once,
# components go to the pattern of the gaps and diverge there.
_FADING = 0.5


class Estimate(NamedTuple):
    """A model of the stacked slices, which imputes their missing entries."""

    rows: list[np.ndarray]
    c: np.ndarray


def sketched(
    given: Input, rank: int, width: int, kind: str, rng: np.random.Generator
) -> tuple[Slices, np.ndarray]:
    """The first pass. It returns the slices, and a basis of the sketch Ω X."""
    lengths, columns = [shape[0] for shape in given.shapes], given.shapes[0][1]
    if width >= columns:
        return Slices(given, rank), np.eye(columns)
    tests, done = draw(kind, [max(sum(lengths), 2)], width, rng), 0
    sketch = np.zeros((width, columns))

    def visit(matrix: Matrix) -> None:
        nonlocal done, sketch
        start, done = done, done + matrix.values.shape[0]
        sketch += matrix.summed(tests[:, start:done])

    return Slices(given, rank, visit), orthonormal(sketch.T)


def power_iteration(data: Slices, basis: np.ndarray) -> np.ndarray:
    """A basis of XᵀX V, with the leading directions first."""
    product = sum(matrix.summed(matrix.times(basis).T) for matrix in data)
    return np.ascontiguousarray(np.linalg.svd(product, full_matrices=False)[2].T)


def spanning(c: np.ndarray, basis: np.ndarray, width: int) -> np.ndarray:
    """A basis of C and of the first directions of `basis`, up to `width` in all."""
    return orthonormal(np.concatenate([c.T, basis], axis=1)[:, :width])


def compress(
    data: Slices, basis: np.ndarray, estimate: Estimate | None, lifts: bool
) -> Core:
    """The core of the slices, with their gaps filled from `estimate`."""
    compressed, energies = [], data.energies.copy()
    for index, matrix in enumerate(data):
        if estimate and matrix.observed is not None:
            matrix = matrix.imputed(estimate.rows[index], estimate.c)
            energies[index] = matrix.energy()
        compressed.append(matrix.times(basis))
    return Core.of(compressed, energies, basis, lifts)


class Equations:
    """The normal equations of C over the observed entries, summed over slices."""

    def __init__(self, c: np.ndarray) -> None:
        self.c, self.neg_gradient, self.squared = c, np.zeros_like(c), 0.0
        #: One Gram matrix for all columns, or with gaps one for each.
        self.grams = np.zeros((len(c), len(c)))

    def add(self, matrix: Matrix, rows: np.ndarray, energy: float | None) -> None:
        neg_gradient, squared = matrix.misfit(rows, self.c, energy)
        self.neg_gradient += neg_gradient
        self.squared += squared
        if matrix.observed is None:
            self.grams += gram(rows)
        else:
            own = matrix.mask.summed(khatri_rao([rows.T, rows.T]).T)
            self.grams = self.grams + own.T.reshape(-1, len(rows), len(rows))

    def solved(self, update: Update, ridge: np.ndarray) -> np.ndarray:
        system, c = self.grams + ridge, self.c
        # The update under a constraint is not exact, and so is repeated.
        for _ in range(3):
            neg_gradient = self.neg_gradient - times(self.grams, c - self.c) - ridge @ c
            c = update(damped(system), neg_gradient, c, 1.0)
        return c

    def error_at(self, c: np.ndarray) -> float:
        """The squared error with another C."""
        step = c - self.c
        change = np.vdot(step, times(self.grams, step) - 2 * self.neg_gradient)
        return max(float(self.squared + change), 0.0)


def complete(data: Slices, c: np.ndarray, fixed: bool = False) -> Estimate:
    """Fit X ≈ UᵀC to the observed entries by ALS, from this C or in its `fixed` span.

    The columns of U have a standard normal prior, which keeps a row with few observed
    entries small. It acts as a ridge whose weight is the variance of the noise.
    """
    count, squared = sum(map(np.count_nonzero, data.rows)), data.energy
    c, noise = c * (squared / count) ** 0.5, squared / data.observations
    for _ in range(_MOST_PASSES):
        equations, rows = Equations(c), []
        for matrix in data:
            rows.append(_best_rows(matrix, c, noise))
            equations.add(matrix, rows[-1], None)
        covariance = gram(np.concatenate(rows, axis=1)) / count
        c = c if fixed else equations.solved(als.update, 1e-9 * covariance)
        estimate = Estimate(rows, c)
        before, squared = squared, equations.error_at(c)
        level = squared / data.observations
        stagnant = squared > before * (1 - _LEAST_GAIN) ** 2 and noise < level / _FADING
        if stagnant or squared < _EXACT**2 * data.energy:
            break
        noise = max(level, noise * _FADING)
        # Move the covariance of U into C, so that U has that of its prior.
        values, vectors = np.linalg.eigh(covariance)
        c = (vectors * np.sqrt(abs(values))).T @ c
    return estimate


def _best_rows(matrix: Matrix, c: np.ndarray, ridge: float) -> np.ndarray:
    """Each row's coefficients, by ridge regression of its observed entries on C."""
    grams = gram(c)
    if matrix.observed is not None:
        grams = matrix.mask.times(khatri_rao([c.T, c.T])).reshape(-1, *grams.shape)
    return solve(damped(grams + ridge * np.eye(len(c))), matrix.times(c.T).T)
