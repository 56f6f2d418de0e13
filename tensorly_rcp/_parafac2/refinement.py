"""Refinement: correct C on the data, and solve again in a basis that spans it.

How far the correction turns C shows whether the basis was good enough. With gaps, each
new core is that of the slices as the latest model imputes them, which is the EM
algorithm.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg import Factors, gram
from .._solvers import stopping
from .._solvers.loop import Run
from . import passes
from .core import exact_polar
from .search import Solver, with_best_signs
from .slices import Slices

MOST_SWEEPS = 50
# Refinement has settled when a sweep gains less than this or, without gaps, turns C by
# less than this angle. The effect of that turn on A and H is of second order.
_LEAST_GAIN, _LEAST_TURN = 1e-4, 0.01
# Below the first error the residual is summed directly, and below the second a fit is
# as exact as the core can tell.
_SMALL_ERROR, _EXACT = 1e-3, 1e-8


class Solution(NamedTuple):
    """A model at full length, in the units of a pass, and its relative error."""

    factors: Factors
    projections: list[np.ndarray]
    error: float

    @property
    def estimate(self) -> passes.Estimate:
        a, h, c = self.factors
        pairs = zip(a.T[:, :, None] * h, self.projections)
        return passes.Estimate([scaled @ p.T for scaled, p in pairs], c)


class Refined(NamedTuple):
    solution: Solution
    #: The latest run on a core.
    run: Run
    #: The error after each sweep.
    errors: list[float]
    settled: bool


def refine(data: Slices, solver: Solver, run: Run, sweeps: int) -> Refined:
    """Make up to `sweeps` sweeps. With none, only measure the error on the data."""
    width = solver.core.basis.shape[1] + len(run.best.factors[0])
    errors: list[float] = []
    while True:
        lifted = _lifted(solver, run)
        solution = _on_data(data, solver, run, lifted, corrects=sweeps > 0)
        gain = 1 - solution.error / errors[-1] if errors else 1.0
        turn = stopping.turn(lifted.factors[2:], solution.factors[2:])
        settled = gain < _LEAST_GAIN or solution.error < _EXACT
        settled |= turn < _LEAST_TURN and not data.has_gaps
        errors.append(solution.error)
        if settled or len(errors) >= sweeps:
            return Refined(solution, run, errors[:sweeps], settled)
        (a, h, c), old = solution.factors, solver.core
        basis = passes.spanning(c, old.basis, width)
        solver = solver.on(passes.compress(data, basis, solution.estimate, old.lifts))
        run = solver.solve([a, h, solver.core.held(c)], run.strength)
        run = with_best_signs(solver, run)


def _lifted(solver: Solver, run: Run) -> Solution:
    """A run's model, with the projections of the slices themselves."""
    core, (a, h, c) = solver.core, run.best.factors
    models = core.models([a, h, c])
    projections = [exact_polar(z @ model.T) for z, model in zip(core.tall, models)]
    return Solution([a, h, core.full(c)], projections, run.best.error)


def _on_data(
    data: Slices, solver: Solver, run: Run, model: Solution, corrects: bool
) -> Solution:
    """One pass, which solves for C if it `corrects`, and measures the error."""
    step, (a, h, c) = solver.step, model.factors
    equations = passes.Equations(c)
    for matrix, rows, energy in zip(data, model.estimate.rows, data.energies):
        equations.add(matrix, rows, energy if model.error > _SMALL_ERROR else None)
    if corrects and 2 in step.updates:
        ridge = gram(a) * gram(h) * step.loading(run.best, run.strength)
        c = equations.solved(step.updates[2], ridge)
    error = math.sqrt(equations.error_at(c) / data.energy)
    return Solution([a, h, c], model.projections, error)
