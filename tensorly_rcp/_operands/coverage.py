"""How much of a tensor is observed, and where nothing is."""

import warnings
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._backend import cast, squared_norm
from .._linalg import Factors, constant
from .base import Operand
from .blocks import Blocked, Shares, Window
from .dense import Dense
from .listed import Listed
from .masked import Masked


class Census(NamedTuple):
    #: The weighted mean of the observed entries, as a rank-one model.
    mean: Factors
    #: The mean weight over all entries.
    density: float
    #: The share of entries that, equally weighted, would tell as much.
    observed: float
    #: The same in the slice that has the least weight.
    poorest: float


def survey(data: Operand) -> Census:
    """Take the census in one pass, and refuse or warn of empty slices."""
    assert isinstance(data, Blocked)
    total, squares, *sums = data.sum_blocks(_census, "count")
    check_coverage(dict(enumerate(sums)))
    first, *others = [np.ones((1, length)) for length in data.shape]
    weight = float(sums[0].sum())
    mean = [constant(row, data.like) for row in (first * total / weight, *others)]
    observed = weight / float(squares) * weight / data.size
    poorest = observed * min(float(part.min() / part.mean()) for part in sums)
    return Census(mean, weight / data.size, observed, poorest)


def check_coverage(counts: dict[int, np.ndarray]) -> None:
    """Refuse or warn, given the number of observed entries per slice of each mode."""
    for mode, count in counts.items():
        empty = np.flatnonzero(count == 0)
        if len(empty) == len(count):
            raise ValueError("mask hides every entry; True or 1 means observed.")
        if len(empty):
            listed = ", ".join(map(str, empty[:5])) + (
                ", ..." if len(empty) > 5 else ""
            )
            warnings.warn(
                f"mask hides all of {len(empty)} slice(s) of mode {mode} (index "
                f"{listed}), so the data says nothing about those rows of its factor.",
                stacklevel=2,
            )


def slice_counts(
    block: Masked | Listed, window: Window, mode: int
) -> tuple[object, tuple[int]]:
    if isinstance(block, Listed):
        return block.slice_weights(mode), (window[mode].start,)
    axes = tuple(axis for axis, other in enumerate(block.axes) if other != mode)
    return tl.sum(block.observed.array, axis=axes), (window[mode].start,)


def _census(block: Masked | Listed, window: Window) -> Shares:
    if isinstance(block, Listed):
        total, squares = sum(map(tl.sum, block.weighted.values)), block.weights.energy
    else:
        weights = cast(block.observed.array, "float64")
        block = Masked(block.values, Dense(weights, block.axes))
        total, squares = tl.sum(block.values.array * weights), squared_norm(weights)
    sums = [slice_counts(block, window, mode) for mode in range(len(window))]
    return [(total, ()), (squares, ()), *sums]
