"""One fit: compress the columns, solve on the core, and refine on the data."""

import math
from dataclasses import replace

import numpy as np

from .._fit import policy
from .._fit.solver import with_progress
from .._progress import Stopwatch, progress
from .._solvers import als, stopping
from .._solvers.constraints import NonNegative
from .._solvers.loop import Monitor, Run, Schedule
from .._warnings import DegeneracyWarning, EmptySliceWarning, warn
from ..result import RandomizedParafac2Tensor, Report
from . import passes, starts
from .als import DirectFitting
from .core import Core
from .inputs import Input
from .options import Options
from .output import to_model
from .refinement import MOST_SWEEPS, refine
from .search import Solver, search, with_best_signs
from .slices import Slices

# A run has stagnated when an iteration gains less than this.
_PLATEAU = 1e-4
# Up to so many iterations, it then goes on until A and C are still.
_PATIENCE = 200


def fit(given: Input, options: Options, watch: Stopwatch) -> RandomizedParafac2Tensor:
    data, core = _compressed(given, options)
    watch.lap("compress")
    with progress(options.verbose, "solve") as tick:
        solver = _solver(data, core, options, with_progress(tick, None))
        run, n_starts = _solved(solver, options, data.scale)
        watch.lap("solve")
        refined = refine(data, solver, run, _sweeps(data, run, options))
    watch.lap("refine")
    errors = (*run.errors, *refined.errors)
    # With gaps the core is not the data, so its convergence does not suffice.
    converged = refined.run.stop_reason == "tol" and (
        refined.settled or not data.has_gaps
    )
    report = Report(
        relative_error=refined.solution.error,
        compression_error=math.sqrt(core.discarded.sum() / core.energy),
        core_shape=core.slices.shape,
        errors=errors,
        n_iter=len(errors),
        converged=converged,
        stop_reason="tol" if converged else "n_iter_max",
        seconds=watch.seconds,
        n_starts=n_starts,
        factors_converged=converged
        and refined.settled
        and stopping.factors_still(refined.run),
    )
    return to_model(data, refined.solution, report, options)


def warn_of_degeneracy(model: RandomizedParafac2Tensor, options: Options) -> None:
    first = "a lower rank" if options.stabilize else "stabilize=True, a lower rank"
    if (cancellation := model.report.cancellation) > policy.HIGH_CANCELLATION:
        warn(
            "The components cancel each other, which is a sign of degeneracy: "
            f"report.cancellation is {cancellation:.3g}. Try {first} or "
            "non_negative=[0, 2].",
            DegeneracyWarning,
        )


def _compressed(given: Input, options: Options) -> tuple[Slices, Core]:
    rank, width, estimate = options.rank, options.width, None
    data, basis = passes.sketched(given, rank, width, options.sketch, options.rng)
    _check_content(data)
    # The completion starts from the leading directions, which takes a power iteration.
    for _ in range(max(options.n_power_iter * (width < len(basis)), data.has_gaps)):
        basis = passes.power_iteration(data, basis)
    if data.has_gaps:
        estimate = passes.complete(data, basis.T[:rank])
        basis = passes.spanning(estimate.c, basis, width)
    # Only a C of full length can be held non-negative.
    return data, passes.compress(data, basis, estimate, 2 in options.non_negative)


def _check_content(data: Slices) -> None:
    if not data.energy:
        raise ValueError("slices holds only zeros; there is nothing to fit.")
    if len(empty := np.flatnonzero(~data.columns)):
        warn(
            f"{len(empty)} column(s) have no observed entry in any slice, the first at "
            f"index {empty[0]}. The data does not determine their loadings.",
            EmptySliceWarning,
        )


def _solver(data: Slices, core: Core, options: Options, monitor: Monitor) -> Solver:
    updates = dict.fromkeys(range(3), als.update)
    updates |= dict.fromkeys(options.non_negative, NonNegative())
    step = DirectFitting(core, updates, options.n_iter_parafac)
    stop, patience = stopping.on_plateau(_PLATEAU), _PATIENCE
    if options.tol is not None:
        stop, patience = stopping.on_change(options.tol), 0
    # The ridge acts on the CP model of the projected slices.
    dof_ratio = (len(data.rows) + options.rank + len(data.columns)) / data.observations
    strength = policy.strength(dof_ratio) * options.stabilize
    schedule = Schedule(strength, policy.PLAIN_SWEEPS, policy.HIGH_CANCELLATION)
    # Automatic refinement counts as an iteration, and needs at least one.
    limit = options.n_iter_max - (options.n_refine is None and options.n_iter_max > 1)
    return Solver(step, stop, limit, data.observations, schedule, monitor, patience)


def _solved(solver: Solver, options: Options, scale: float) -> tuple[Run, int]:
    """The best run on the core, and the number of starts."""
    init, count = options.init, options.n_starts
    if isinstance(init, str):
        return search(solver, options.rank, init, count, options.rng)
    a, h, c = init
    a = abs(a) if 0 in options.non_negative else a
    c = starts.non_negative(c) if 2 in options.non_negative else c
    run = with_best_signs(solver, solver.solve([a / scale, h, solver.core.held(c)]))
    if count is None or count == 1:
        return run, 1
    others = replace(options, init="random", n_starts=count - 1)
    return min(run, _solved(solver, others, scale)[0], key=solver.cost), count


def _sweeps(data: Slices, run: Run, options: Options) -> int:
    """The most sweeps of refinement. With one, a file has been read four times."""
    if options.n_refine is not None:
        return options.n_refine
    most = 1 if data.streams and not data.has_gaps else MOST_SWEEPS
    return min(most, options.n_iter_max - len(run.errors))
