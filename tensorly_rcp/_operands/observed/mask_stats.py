"""Statistics of a mask: how much is observed, how evenly, and where nothing is."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._backend import Array, cast, contiguous, dtype_name, squared_norm
from ..._linalg import Factors, constant
from ..._warnings import EmptySliceWarning, warn
from ..blocks import Blocked, Partials, Window, restrict
from ..dense.tensor import Dense
from ..sparse.tensor import Sparse
from .base import MaskedBlock

# Slices of the mask count as equal if their inner products with a random rank-one
# tensor agree to this fraction of the mask's norm.
_EQUAL_SLICES = 1e-12


class MaskStatistics(NamedTuple):
    #: The weighted mean of the observed entries, as a rank-one model.
    mean: Factors
    #: The mean weight over all entries.
    mean_weight: float
    #: The effective observed fraction: Kish's sample size (Σw)² / Σw², over the size.
    observed: float
    #: `observed`, times the least ratio of a slice's weight to its mode's mean.
    least_coverage: float
    #: The missing fraction, times the mask's largest lag-1 autocorrelation in a mode.
    autocorrelated: float
    #: The fraction of entries with a positive weight.
    present: float
    #: The geometric mean of the positive weights, which is robust to a few large ones.
    typical: float
    #: The unweighted energy of the observed entries.
    plain_energy: float
    #: For each mode with empty slices, whether each slice has any weight.
    slices: dict[int, np.ndarray]
    #: One slice of the weights, for each tested mode along which they are constant.
    mask_slices: dict[int, np.ndarray]


def mask_statistics(
    data: Blocked, checked: bool = False, shared: Sequence[int] = ()
) -> MaskStatistics:
    """Compute the statistics in one pass. Warn of empty slices, unless `checked`.

    `shared` lists the modes in which to test whether the weights are constant.
    """
    rng, order = np.random.default_rng(0), len(data.shape)
    probes = [np.stack([np.ones(n), rng.standard_normal(n)]) for n in data.shape]
    kernel = partial(_mask_sums, probes, shared)
    (count, logs, plain), total, squares, differences, *rest = data.sum_blocks(
        kernel, "count"
    )
    sums = [part[0] for part in rest[:order]]
    if not checked:
        check_observed(dict(enumerate(sums)))
    first, *others = [np.ones((1, length)) for length in data.shape]
    weight = float(sums[0].sum())
    mean = [constant(row, data.like) for row in (first * total / weight, *others)]
    observed = weight / float(squares) * weight / data.size
    mean_weight = weight / data.size
    # The mean squared difference of independent neighbours is twice the variance.
    variance = float(squares) / data.size - mean_weight**2
    least = min((change / count for change, count in differences if count), default=0.0)
    autocorrelation = 1 - least / (2 * variance) if variance > 0 else 0.0
    mask_slices = {
        mode: mask_slice
        for mode, mask_slice in zip(shared, rest[order:])
        if np.ptp(rest[mode][1]) <= _EQUAL_SLICES * squares**0.5
        and not differences[mode, 0]
    }
    return MaskStatistics(
        mean=mean,
        mean_weight=mean_weight,
        observed=observed,
        least_coverage=observed * min(float(s.min() / s.mean()) for s in sums),
        autocorrelated=(1 - observed) * autocorrelation,
        present=float(count) / data.size,
        typical=math.exp(logs / count),
        plain_energy=float(plain),
        slices={mode: part > 0 for mode, part in enumerate(sums) if not part.all()},
        mask_slices=mask_slices,
    )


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
            listed = ", ".join(map(str, empty[:5])) + ", ..." * (len(empty) > 5)
            warn(
                f"mask hides all of {len(empty)} slice(s) of mode {mode} (index "
                f"{listed}), so the data says nothing about those rows of its factor. "
                "Their values are not estimates from those slices; do not interpret "
                "them.",
                EmptySliceWarning,
            )


def slice_counts(
    block: MaskedBlock, window: Window, mode: int
) -> tuple[Array, tuple[int]]:
    """A masked block's total weight per slice, as a partial result."""
    return block.slice_weights(mode), (window[mode].start,)


def _mask_sums(
    probes: list[np.ndarray],
    shared: Sequence[int],
    block: MaskedBlock,
    window: Window,
) -> Partials:
    unweighted, modes = (np.array(_unweighted(block)), (0,)), range(len(window))
    weights = block.weights
    if isinstance(weights, Sparse):
        differences, mask_slices = [(0.0, 0)] * len(window), []
        sums = [(block.slice_weights(m)[None], (0, window[m].start)) for m in modes]
    else:
        given = weights.array
        weights = Dense(cast(given, "float64"), block.axes)
        differences = [
            _neighbour_differences(given, block.axes.index(mode)) for mode in modes
        ]
        rows = [constant(part, weights.array) for part in restrict(probes, window)]
        sums = [(p, (0, window[m].start)) for m, p in weights.mttkrps(rows, modes)]
        mask_slices = [
            _first_slice(weights, window, m, not differences[m][0]) for m in shared
        ]
    total = sum(tl.sum(x * w) for x, w in zip(block.values.arrays, weights.arrays))
    scalars = [(total, ()), (weights.energy, ()), (np.array(differences), (0, 0))]
    return [unweighted, *scalars, *sums, *mask_slices]


def _first_slice(
    weights: Dense, window: Window, mode: int, wanted: bool
) -> tuple[Array, tuple[int, ...]]:
    if window[mode].start or not wanted:
        return np.zeros((1,) * len(window)), (0,) * len(window)
    first = weights.tensor()[(*(slice(None),) * mode, slice(1))]
    return first, tuple(part.start for part in window)


def _unweighted(block: MaskedBlock) -> tuple[float, float, float]:
    """The number of observed entries, the sum of their log weights, their energy."""
    count = logs = 0.0
    for weights in block.weights.arrays:
        count += float(tl.count_nonzero(weights))
        if dtype_name(weights) != "bool":
            weights = cast(weights.real, "float64")
            logs += float(tl.log(tl.where(weights > 0, weights, 1.0)).sum())
    return count, logs, block.values.energy


def _neighbour_differences(weights: Array, axis: int) -> tuple[float, int]:
    """The sum of squared differences of neighbours along an axis, and their number."""
    if weights.shape[axis] < 2:
        return 0.0, 0
    before = (slice(None),) * axis
    later, earlier = weights[(*before, slice(1, None))], weights[(*before, slice(-1))]
    if dtype_name(weights) == "bool":
        return float(tl.count_nonzero(later != earlier)), math.prod(later.shape)
    change = cast(later - earlier, "float64")
    return squared_norm(contiguous(change)), math.prod(later.shape)
