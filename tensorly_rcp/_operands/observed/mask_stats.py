"""Statistics of a mask: how much is observed, how evenly, and where nothing is."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._backend import Array, cast, contiguous, dtype_name, squared_norm
from ..._linalg import Factors, constant, double
from ..._warnings import EmptySliceWarning, warn
from ..blocks import Blocked, Partials, Window
from ..dense.tensor import Dense
from ..sparse.tensor import Sparse
from .base import MaskedBlock

# A share this close to 1 is 1 but for rounding.
_ROUNDING = 1e-12


class MeanMask(NamedTuple):
    """The mean of the weights along one mode."""

    #: It has a length of 1 in that mode.
    weights: np.ndarray
    #: The fraction of the weights' energy that it holds; 1 only if they are constant.
    share: float
    #: As in `MaskStatistics`, for what it leaves of the weights.
    autocorrelated: float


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
    #: For each mode that was asked for, the mean of the weights along it.
    mean_masks: dict[int, MeanMask]


def mask_statistics(
    data: Blocked,
    checked: bool = False,
    along: Sequence[int] = (),
    varying: bool = False,
) -> MaskStatistics:
    """Compute the statistics in one pass. Warn of empty slices, unless `checked`.

    `along` lists the modes along which to average the weights. Unless `varying` is set,
    that is done only where they are constant, which spares copies from a device.
    """
    order, kernel = len(data.shape), partial(_mask_sums, along, varying)
    (count, logs, plain), total, squares, differences, *rest = data.sum_blocks(
        kernel, "count"
    )
    sums = rest[:order]
    if not checked:
        check_observed(dict(enumerate(sums)))
    first, *others = [np.ones((1, length)) for length in data.shape]
    weight = float(sums[0].sum())
    mean = [constant(row, data.like) for row in (first * total / weight, *others)]
    observed = weight / float(squares) * weight / data.size
    mean_weight = weight / data.size
    variance = float(squares) / data.size - mean_weight**2
    mean_masks = {
        mode: _mean_mask(part, mode, data.shape[mode], float(squares), differences)
        for mode, part in zip(along, rest[order:])
        if varying or not differences[mode, 0]
    }
    return MaskStatistics(
        mean=mean,
        mean_weight=mean_weight,
        observed=observed,
        least_coverage=observed * min(float(s.min() / s.mean()) for s in sums),
        autocorrelated=(1 - observed) * _autocorrelation(differences, variance),
        present=float(count) / data.size,
        typical=math.exp(logs / count),
        plain_energy=float(plain),
        slices={mode: part > 0 for mode, part in enumerate(sums) if not part.all()},
        mean_masks=mean_masks,
    )


def _autocorrelation(differences: np.ndarray, variance: float) -> float:
    """The largest at lag 1 in any mode, from each one's `_neighbour_differences`."""
    # The mean squared difference of independent neighbours is twice the variance.
    least = min((change / count for change, count in differences if count), default=0.0)
    return 1 - least / (2 * variance) if variance > 0 else 0.0


def _mean_mask(
    sums: np.ndarray, mode: int, length: int, energy: float, differences: np.ndarray
) -> MeanMask:
    mean, share = sums / length, float(np.vdot(sums, sums) / length / energy)
    if share > 1 - _ROUNDING and not differences[mode, 0]:
        return MeanMask(mean, 1.0, 0.0)
    rest = max(1 - share, _ROUNDING)
    # The mean is orthogonal to the rest, and so are their differences.
    own = [[length * (np.diff(mean, axis=m) ** 2).sum(), 0] for m in range(mean.ndim)]
    variance = rest * energy / (length * mean.size)
    return MeanMask(
        mean, 1 - rest, rest * _autocorrelation(differences - own, variance)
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
    along: Sequence[int], varying: bool, block: MaskedBlock, window: Window
) -> Partials:
    weights, modes = block.weights, range(len(window))
    unweighted, corner = _unweighted(block), tuple(part.start for part in window)
    if isinstance(weights, Sparse):
        differences, fibre_sums = [(0.0, 0)] * len(window), []
        sums = [block.slice_weights(mode) for mode in modes]
    else:
        given = weights.array
        weights = Dense(cast(given, "float64"), block.axes)
        differences = [
            _neighbour_differences(given, block.axes.index(mode)) for mode in modes
        ]
        ones = [constant(np.ones((1, n)), weights.array) for n in block.shape]
        sums = [product[0] for _, product in weights.mttkrps(ones, modes)]
        fibre_sums = [
            _fibre_sums(weights, corner, m, varying or not differences[m][0])
            for m in along
        ]
    pairs = zip(block.values.arrays, weights.arrays)
    if dtype_name(block.weights.arrays[0]) == "bool":
        # The values are zero where they are missing.
        total, energy = sum(double(x).sum() for x, _ in pairs), unweighted[0]
    else:
        total, energy = sum(tl.sum(x * w) for x, w in pairs), weights.energy
    scalars = [(total, ()), (energy, ()), (np.array(differences), (0, 0))]
    slice_sums = [(part, (start,)) for part, start in zip(sums, corner)]
    return [(np.array(unweighted), (0,)), *scalars, *slice_sums, *fibre_sums]


def _fibre_sums(
    weights: Dense, corner: tuple[int, ...], mode: int, wanted: bool
) -> tuple[Array, tuple[int, ...]]:
    """A block's sums along a mode, as a partial result. It is empty unless `wanted`."""
    if not wanted:
        # No block's sums have this offset, so nothing is added to these.
        offset = tuple(int(own == mode) for own in range(len(corner)))
        return np.zeros((0,) * len(corner)), offset
    ones = constant(np.ones((1, weights.shape[mode])), weights.array)
    offset = (*corner[:mode], 0, *corner[mode + 1 :])
    return weights.multiply(ones, mode).tensor(), offset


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
