"""Normal equations from observed entries that are grouped by row, once for each mode.

A row's Gram matrix is then one matrix product over its entries. To batch these
products, the rows are cut into segments of equal length, padded with zero weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..._backend import (
    Array,
    adopt,
    contiguous,
    sparse_product,
    take_rows,
    traceable,
)
from ..._linalg import Factors
from ..sparse import indexing
from .sparse import SparseMasked
from .weighted import Moments, Variances, Weighted

# Longer segments make a product no quicker.
_LONGEST = 64
# Below this rank, the pair products of `Weighted` are faster than such small matrices.
_LEAST_RANK = 13


class Segments(NamedTuple):
    """A batch of segments. The first three fields have one row per segment."""

    #: Per other mode, the entries' indices.
    others: list[Array]
    weights: Array
    weighted: Array
    #: `rows` lists the factor's rows in this batch, and `places` holds each segment's
    #: index into that list.
    places: Array
    rows: Array


@traceable
@dataclass(frozen=True, eq=False)
class WeightedRows(Weighted):
    #: The batches of each mode.
    batches: list[list[Segments]] = field(default_factory=list)

    stacks = False

    @staticmethod
    def suits(entries: SparseMasked, rank: int) -> bool:
        """Whether the rank is high enough, and the sorted copies fit in memory."""
        order = len(entries.shape)
        copies = 0.75 * order * (order + 3) * entries.stored
        return rank >= _LEAST_RANK and copies <= entries.values.room.spare

    @classmethod
    def sorted(
        cls,
        entries: SparseMasked,
        rank: int,
        mean_weight: float,
        effective_fraction: float,
    ) -> "WeightedRows":
        coords, weights = entries.weights.entries()
        weighted = entries.weighted.flat()
        # The workspace was sized for all pairs of components, so a batch can be larger
        # than a chunk.
        most = entries.values.room.piece * (rank + 1) // 4 + 1
        batches = [
            _segments(coords, mode, weights, weighted, most, entries.like)
            for mode in range(len(coords))
        ]
        parts = entries.weights_and_weighted()
        return cls(entries, *parts, mean_weight, effective_fraction, batches)

    def moments(
        self, factors: Factors, modes: Sequence[int], variances: Variances
    ) -> Iterator[Moments]:
        def rows_of(mode: int) -> tuple[Array, Array]:
            factor = factors[mode]
            squares = factor * factor.conj() + variances.get(mode, 0.0)
            return contiguous(factor.T), contiguous(squares.T)

        rank, rows = len(factors[0]), list(map(rows_of, range(len(factors))))
        for mode in modes:
            # This loop is serial, since threads would contend for BLAS at each of its
            # small products.
            total = self.shape[mode]
            for batch in self.batches[mode]:
                sums = _sums(rows[:mode] + rows[mode + 1 :], batch)
                total = sparse_product(None, batch.rows, None, sums, total)
            total = tl.reshape(total, (-1, rank + 2, rank))
            yield mode, total[:, -2].T, total[:, :-2], total[:, -1].T.real
            rows[mode] = rows_of(mode)


def _sums(rows: list[tuple[Array, Array]], batch: Segments) -> Array:
    """Each row's Gram matrix, MTTKRP and expected diagonal, flattened together."""

    def gathered(kind: int) -> Array:
        parts = (take_rows(r[kind], i.reshape(-1)) for r, i in zip(rows, batch.others))
        product = next(parts)
        for part in parts:
            product *= part
        return product.reshape(*batch.weights.shape, -1)

    design, weights = gathered(0), batch.weights[:, None, :]
    sums = [
        tl.transpose(design.conj() * batch.weights[:, :, None], (0, 2, 1)) @ design,
        batch.weighted[:, None, :] @ design.conj(),
        weights @ gathered(1),
    ]
    flat = tl.concatenate(sums, axis=1).reshape(len(design), -1)
    return sparse_product(None, batch.places, None, flat, len(batch.rows))


def _segments(
    coords: indexing.Coords,
    mode: int,
    weights: np.ndarray,
    weighted: np.ndarray,
    most: int,
    like: Array,
) -> list[Segments]:
    order = indexing.sorting(coords[mode].astype(np.int64))
    rows, counts = np.unique(coords[mode], return_counts=True)
    length = int(min(np.ceil(counts.mean() / 2), _LONGEST))
    numbers = -(-counts // length)
    padding = numbers * length - counts
    slots = np.arange(len(weights)) + np.repeat(np.cumsum(padding) - padding, counts)

    def padded(values: np.ndarray) -> np.ndarray:
        table = np.zeros(numbers.sum() * length, values.dtype)
        table[slots] = values[order]
        return table.reshape(-1, length)

    tables = list(map(padded, [*coords[:mode], *coords[mode + 1 :], weights, weighted]))
    owners, batches = np.repeat(rows, numbers), []
    for part in indexing.even_parts(len(owners), -(-most // length)):
        own, places = np.unique(owners[part], return_inverse=True)
        arrays = [*(table[part] for table in tables), places.astype(own.dtype), own]
        placed = [adopt(array, like) for array in arrays]
        batches.append(Segments(placed[:-4], *placed[-4:]))
    return batches
