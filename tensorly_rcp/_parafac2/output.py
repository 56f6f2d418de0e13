"""Turn a solution into the returned model: its order, signs, scale, type and device."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import Array, adopt, use
from .._linalg import hadamard, row_norms, unit_rows
from .._model.components import cancellation
from .._model.labels import Labels, labels_of
from ..result import RandomizedParafac2Tensor, Report, labelled, require_representable
from .core import exact_polar
from .inputs import Input
from .options import Options
from .refinement import Solution
from .signs import usual_direction
from .slices import Slices
from .starts import sign


def to_model(
    data: Slices, solution: Solution, report: Report, options: Options
) -> RandomizedParafac2Tensor:
    if isinstance(options.init, str):
        solution = _arranged(solution)
    factors = [unit_rows(factor).T for factor in solution.factors]
    weights = hadamard(map(row_norms, solution.factors))
    report = replace(report, cancellation=cancellation(weights, factors))
    if options.normalize_factors:
        weights = weights * data.scale
    else:
        factors = [f * (np.cbrt(weights) * np.cbrt(data.scale)) for f in factors]
        weights = np.ones_like(weights)
    projections = list(map(_in_place, solution.projections, data.rows))
    model = RandomizedParafac2Tensor((weights, factors, projections), report)
    moved(model, partial(for_caller, given=data.given, what="The model"))
    return labelled(model, data.given.labels)


def moved(model: Any, move: Callable[[list[np.ndarray]], list[Array]]) -> Any:
    """Move a NumPy model's arrays, in place.

    To build it on JAX would compile TensorLy's checks for each length of a slice.
    """
    model.weights, *model.factors = move([model.weights, *model.factors])
    model.projections = move(model.projections)
    return model


def labels_with_rows(model: Any) -> Labels | None:
    """`labels_of`, but mode 1 has the rows of the longest slice, not those of H."""
    if (labels := labels_of(model)) is None:
        return None
    rows, longest = model._labels[1], max(map(len, model.projections))
    fits = rows.values is not None and len(rows.values) >= longest
    rows = rows._replace(values=rows.values[:longest] if fits else None)
    return labels[0], rows, labels[2]


def for_caller(arrays: list[np.ndarray], given: Input, what: str) -> list[Array]:
    """Give results the type, backend and device of the caller's slices."""
    with np.errstate(over="ignore"):
        arrays = [array.astype(given.dtype, order="C", copy=False) for array in arrays]
    require_representable(arrays, what)
    with use(given.backend):
        return [given.placement.factor(adopt(a, given.placement.like)) for a in arrays]


def _arranged(solution: Solution) -> Solution:
    """The same model, with a fixed choice for all that the data leaves free."""
    weights = hadamard(map(row_norms, solution.factors))
    a, h, c = (f[np.argsort(-weights, kind="stable")] for f in solution.factors)
    usual = usual_direction(a)
    of_slices = sign((unit_rows(a) * usual).sum(0))
    of_c = sign(np.take_along_axis(c, abs(c).argmax(1)[:, None], 1))
    h = h * sign(usual) * of_c
    # The Pₖ take the rotation that makes H symmetric, once its columns have unit norm.
    rotation = exact_polar(unit_rows(h).T)
    projections = [p @ (rotation * s) for p, s in zip(solution.projections, of_slices)]
    factors = [a * sign(usual) * of_slices + 0.0, h @ rotation, c * of_c + 0.0]
    return Solution(factors, projections, solution.error)


def _in_place(projection: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Insert zeros for the empty rows, except for the padding at the end."""
    if len(projection) == len(observed):
        return projection
    rows = np.flatnonzero(observed)
    full = np.zeros((rows[-1] + 1, projection.shape[1]))
    full[rows] = projection
    return full
