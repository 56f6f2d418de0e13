"""What a likelihood needs to know about its data, from a pass or two."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._backend import Array, flat_nonzero, gather
from ..._operands.blocks import Blocked, Partials, Window
from ..._operands.entrywise import InMemoryBlock
from ..._operands.observed.base import MaskedBlock
from ..._operands.observed.mask_stats import mask_statistics, slice_counts

#: Marks the values that lie outside a domain.
Outside: TypeAlias = Callable[[Array], Array]


class Survey(NamedTuple):
    #: The numbers of observed entries, of the nonzero, and of those outside the domain.
    observed: int
    nonzero: int
    outside: int
    #: The index of the first entry outside the domain, followed by its value.
    first: list[float]
    #: Whether all values are whole numbers.
    integers: bool
    #: The weighted mean and mean square, and the least positive value.
    mean: float
    mean_square: float
    least: float
    #: The geometric mean of the positive weights, and the mean weight of all entries.
    typical: float
    mean_weight: float
    #: Per mode, each slice's share of the total weight.
    shares: list[np.ndarray]
    #: If asked for: the distinct nonzero values, and the total weight of each.
    histogram: tuple[np.ndarray, ...] = ()


def survey(data: Blocked, outside: Outside, quiet: bool) -> Survey:
    """Empty slices give a warning, unless `quiet`."""
    sums, least, faults, *weights = data.sum_blocks(partial(_sums, outside), "count")
    nonzero, bad, fractional, total = sums.tolist()
    count, typical, mean_weight, mean = data.size, 1.0, 1.0, total / data.size
    if data.has_missing:
        stats = mask_statistics(data, checked=quiet)
        count, typical = round(stats.present * data.size), stats.typical
        mean_weight, mean = stats.mean_weight, float(stats.mean[0][0, 0])
    return Survey(
        observed=count,
        nonzero=int(nonzero),
        outside=int(bad),
        first=min(faults.reshape(-1, len(data.shape) + 1).tolist(), default=[]),
        integers=not fractional and data.scale == 1,
        mean=mean,
        mean_square=data.energy / (mean_weight * data.size),
        least=float(least.min()),
        typical=typical,
        mean_weight=mean_weight,
        shares=[part / part.sum() for part in weights or map(np.ones, data.shape)],
    )


def histogram(data: Blocked) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nonzero values, and the total weight of each."""
    return _tallied(*data.sum_blocks(_histogram, "count"))


def _sums(outside: Outside, block: InMemoryBlock, window: Window) -> Partials:
    x, masked = block.values.flat(), isinstance(block, MaskedBlock)
    bad, positive = outside(x), x > 0
    if isinstance(block, MaskedBlock):
        bad = bad & (block.weights.flat() > 0)
    counts = [float(part.sum()) for part in (positive, bad, x != x.round())]
    least = float((x + x.max() * ~positive).min()) if counts[0] else math.inf
    first = _first(block, window, flat_nonzero(bad)) if counts[1] else []
    return [
        (np.array([*counts, float(x.sum())]), (0,)),
        (np.array([least]), None),
        (np.array(first, float), None),
        *(slice_counts(block, window, m) for m in range(len(window) * masked)),  # type: ignore[arg-type]
    ]


def _first(block: InMemoryBlock, window: Window, picks: np.ndarray) -> list[float]:
    coords = block.values.positions(picks)
    first = np.lexsort(coords[::-1])[0]
    index = [int(own[first]) + part.start for own, part in zip(coords, window)]
    return [*index, gather(block.values.flat(), picks[[first]])[0]]


def _histogram(block: InMemoryBlock, window: Window) -> Partials:
    picks = flat_nonzero(x := block.values.flat())
    weights = np.ones(len(picks))
    if isinstance(block, MaskedBlock):
        weights = gather(block.weights.flat(), picks)
    return [(part, None) for part in _tallied(gather(x, picks), weights)]


def _tallied(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct = np.unique(values)
    totals = np.bincount(np.searchsorted(distinct, values), weights, len(distinct))
    return distinct.astype(float), totals.astype(float)
