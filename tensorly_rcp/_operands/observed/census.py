"""How much of a tensor is observed, and where nothing is."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._backend import Array, cast, contiguous, dtype_name, squared_norm
from ..._linalg import Factors, constant
from ..base import Operand
from ..blocks import Blocked, Shares, Window
from ..dense.tensor import Dense
from .dense import Masked
from .sparse import SparseMasked


class Census(NamedTuple):
    #: The weighted mean of the observed entries, as a rank-one model.
    mean: Factors
    #: The mean weight over all entries.
    density: float
    #: The share of entries that, equally weighted, would tell as much.
    observed: float
    #: The same in the slice that has the least weight.
    poorest: float
    #: The share that is missing, times the likeness of neighbours along a mode.
    clumped: float
    #: The share of entries with any weight at all.
    present: float
    #: The geometric mean of their weights, which a few heavy ones do not move.
    typical: float
    #: Their squared norm, unweighted.
    plain_energy: float
    #: For each mode with empty slices, whether each slice has any weight.
    slices: dict[int, np.ndarray]


def survey(data: Operand, checked: bool = False) -> Census:
    """Take the census in one pass. Warn of empty slices, unless `checked` before."""
    assert isinstance(data, Blocked)
    (count, logs, plain), total, squares, steps, *sums = data.sum_blocks(
        _census, "count"
    )
    if not checked:
        check_observed(dict(enumerate(sums)))
    first, *others = [np.ones((1, length)) for length in data.shape]
    weight = float(sums[0].sum())
    mean = [constant(row, data.like) for row in (first * total / weight, *others)]
    observed = weight / float(squares) * weight / data.size
    poorest = observed * min(float(part.min() / part.mean()) for part in sums)
    density = weight / data.size
    # Independent neighbours differ by twice the variance, in the mean square.
    variance = float(squares) / data.size - density**2
    least = min((change / count for change, count in steps if count), default=0.0)
    likeness = 1 - least / (2 * variance) if variance > 0 else 0.0
    unweighted = float(count) / data.size, math.exp(logs / count), float(plain)
    clumped = (1 - observed) * likeness
    slices = {mode: part > 0 for mode, part in enumerate(sums) if not part.all()}
    return Census(mean, density, observed, poorest, clumped, *unweighted, slices)


def check_observed(counts: dict[int, np.ndarray]) -> None:
    """Refuse or warn, given the number of observed entries per slice of each mode."""
    for mode, count in counts.items():
        empty = np.flatnonzero(count == 0)
        if len(empty) == len(count):
            raise ValueError(
                "mask hides every entry, or all are missing from tensor; give some "
                "data. In a mask, True or 1 means observed."
            )
        if len(empty):
            listed = ", ".join(map(str, empty[:5])) + (
                ", ..." if len(empty) > 5 else ""
            )
            warnings.warn(
                f"mask hides all of {len(empty)} slice(s) of mode {mode} (index "
                f"{listed}), so the data says nothing about those rows of its factor. "
                "A fit gives them the mean of the other rows.",
                stacklevel=2,
            )


def slice_counts(
    block: Masked | SparseMasked, window: Window, mode: int
) -> tuple[object, tuple[int]]:
    if isinstance(block, SparseMasked):
        return block.slice_weights(mode), (window[mode].start,)
    axes = tuple(axis for axis, other in enumerate(block.axes) if other != mode)
    return tl.sum(block.observed.array, axis=axes), (window[mode].start,)


def _census(block: Masked | SparseMasked, window: Window) -> Shares:
    unweighted = (np.array(_unweighted(block)), (0,))
    if isinstance(block, SparseMasked):
        total, squares = sum(map(tl.sum, block.weighted.values)), block.weights.energy
        steps = [(0.0, 0)] * len(window)
    else:
        weights = cast(block.observed.array, "float64")
        block = Masked(block.values, Dense(weights, block.axes))
        total, squares = tl.sum(block.values.array * weights), squared_norm(weights)
        steps = [_steps(weights, block.axes.index(m)) for m in range(len(window))]
    sums = [slice_counts(block, window, mode) for mode in range(len(window))]
    return [unweighted, (total, ()), (squares, ()), (np.array(steps), (0, 0)), *sums]


def _unweighted(block: Masked | SparseMasked) -> tuple[float, float, float]:
    """The number of observed entries, the sum of their log weights, their energy."""
    parts = (
        block.weights.values
        if isinstance(block, SparseMasked)
        else [block.observed.array]
    )
    count = logs = 0.0
    for weights in parts:
        count += float((weights != 0).sum())
        if dtype_name(weights) != "bool":
            weights = cast(weights.real, "float64")
            logs += float(tl.log(tl.where(weights > 0, weights, 1.0)).sum())
    return count, logs, block.values.energy


def _steps(weights: Array, axis: int) -> tuple[float, int]:
    """The squared changes between neighbours along an axis, and their number."""
    if weights.shape[axis] < 2:
        return 0.0, 0
    before = (slice(None),) * axis
    change = weights[(*before, slice(1, None))] - weights[(*before, slice(-1))]
    return squared_norm(contiguous(change)), math.prod(change.shape)
