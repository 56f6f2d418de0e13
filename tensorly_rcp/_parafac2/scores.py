"""The scores of new slices under a fitted model, whose H and C stay fixed."""

from typing import Any

import numpy as np

from .._backend import Array, use
from .._input.alignment import same_coordinate
from .._input.arguments import checks as check
from .._linalg import orthonormal
from .._model.labels import labels_of
from .._model.modes import mode_index
from .._solvers import als, stopping
from .._solvers.constraints import NonNegative
from .._solvers.loop import EXACT
from .._warnings import warn_of_unsettled_scores
from . import passes
from .als import DirectFitting
from .inputs import Input, open_slices
from .options import in_unit_norms
from .output import for_caller
from .refinement import MOST_SWEEPS, refine
from .search import Solver, extended
from .signs import usual_direction
from .slices import Slices
from .starts import sign

# An iteration is cheap here, and so they go on until one gains less than this.
_LEAST_GAIN, _LIMIT = 1e-10, 2000


def project_slices(
    model: Any, slices: Any, mode: Any, mask: Any, non_negative: Any, **others: Any
) -> Array:
    """`project` for a PARAFAC2 model. `others` are the keywords that it lacks."""
    if others != {"loss": "squared", "max_memory": None}:
        raise ValueError("A PARAFAC2 model takes no loss or max_memory; remove them.")
    if mode_index(mode, "mode", labels_of(model), 3) != 0:
        raise ValueError(
            f"mode is {mode!r}, but a PARAFAC2 model scores only whole slices; give 0."
        )
    weights, matrices, _ = check.parafac2_model(model, "cp")
    given = open_slices(slices, mask, "tensor")
    _check_match(given, model, len(matrices[2]))
    update = NonNegative() if check.flag(non_negative, "non_negative") else als.update
    (a, h, c), sizes = in_unit_norms(weights, matrices)
    # A component that has vanished from the model scores zero.
    kept = abs(a).max(1) > EXACT * abs(a).max()
    scores = np.zeros((len(given.shapes), len(kept)))
    with use("numpy"):
        data = Slices(given, len(kept))
        if data.energy and kept.any():
            h = np.linalg.qr(h[kept].T)[1].T
            found = _scores(data, a[kept], h, c[kept], update)
            scores[:, kept] = found.T * (data.scale / sizes[kept])
        return for_caller([scores], given, "The scores")[0]


def _scores(
    data: Slices, own: np.ndarray, h: np.ndarray, c: np.ndarray, update: Any
) -> np.ndarray:
    """`own` has the scores of the fitted slices."""
    usual = usual_direction(own)
    estimate = passes.complete(data, c, fixed=True) if data.has_gaps else None
    core = passes.compress(data, orthonormal(c.T), estimate, lifts=False)
    step, stop = DirectFitting(core, {0: update}, 1), stopping.on_gain(_LEAST_GAIN)
    solver = Solver(step, stop, _LIMIT, data.observations, usual=usual)
    run, settled = extended(solver, [own, h, core.held(c)]), True
    if data.has_gaps:
        _, run, _, settled = refine(data, solver, run, MOST_SWEEPS)
    if run.stop_reason != "tol" or not settled:
        warn_of_unsettled_scores("the most iterations")
    a = run.best.factors[0]
    if step.is_non_negative(0):
        return a
    # This is the rule by which a fit chooses the sign of each slice.
    norms = np.linalg.norm(own / abs(own).max(), axis=1, keepdims=True)
    return a * sign((a / norms * usual).sum(0))


def _check_match(given: Input, model: Any, columns: int) -> None:
    if given.shapes[0][1] != columns:
        raise ValueError(
            f"tensor's slices have {given.shapes[0][1]} columns, but cp has {columns}; "
            "give the columns that it was fitted to."
        )
    pair = [labels[2].values for labels in (given.labels, labels_of(model)) if labels]
    if sum(values is not None for values in pair) == 2 and not same_coordinate(*pair):
        raise ValueError(
            "tensor and cp differ in their column labels; select the model's columns "
            "in its order, or pass tensor without labels."
        )
