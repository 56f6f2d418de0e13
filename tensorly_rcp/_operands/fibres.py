"""Stored entries as a tree of shared indices, like SPLATT's compressed sparse fibres.

Each level belongs to one mode. A node of level l stands for all entries that agree in
the modes of levels 0 to l, so whatever they have in common is multiplied only once.
Factors come as `rows`: per level, a C-ordered matrix of length × rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from .._backend import (
    Array,
    adopt,
    compiled,
    contiguous,
    sparse_product,
    take_rows,
    to_host,
    traceable,
)
from .positions import Coords, compact, firsts


@traceable
@dataclass(frozen=True, eq=False)
class Tree:
    #: Per level, each node's index along its mode, and its parent in the level above.
    index: list[Array]
    parent: list[Array]
    #: The nodes of the last level are the entries.
    values: Array

    @classmethod
    def of(cls, coords: Coords, values: Array) -> "Tree":
        """From distinct positions in ascending order."""
        index, parent = [], []
        new, above = np.zeros(len(values), bool), np.zeros(len(values), np.int32)
        for column in coords:
            new = new | firsts(column)
            nodes = np.flatnonzero(new)
            index.append(adopt(column[nodes], values))
            parent.append(adopt(above[nodes], values))
            above = compact(np.cumsum(new) - 1, len(new))
        return cls(index, parent, values)

    @property
    def inner_nodes(self) -> int:
        """The number of rows that `mttkrp` may leave in its memo."""
        return sum(len(index) for index in self.index[:-1])

    def coords(self) -> list[np.ndarray]:
        columns: list[np.ndarray] = []
        for index, parent in zip(map(to_host, self.index), map(to_host, self.parent)):
            columns = [*(column[parent] for column in columns), index]
        return columns

    def mttkrp(self, rows: list[Array], level: int, memo: dict[int, Array]) -> Array:
        """The level's product, as length × rank.

        `memo` keeps the sums over deeper levels, which hold until one of those changes.
        """
        index, length = self.index[level], len(rows[level])
        if level == len(rows) - 1:
            above = self._down(rows, level - 1)
            return sparse_product(self.values, index, self.parent[level], above, length)
        terms = self._up(rows, level, memo)
        if level:
            below = terms
            terms = take_rows(self._down(rows, level - 1), self.parent[level])
            terms *= below
        return sparse_product(None, index, None, terms, length)

    def model(self, rows: list[Array]) -> Array:
        """A model's values at the entries."""
        return tl.sum(self._down(rows, len(rows) - 1), axis=1)

    def _down(self, rows: list[Array], level: int) -> Array:
        """Per node, the product of its own row and its ancestors'."""
        product = take_rows(rows[level], self.index[level])
        if level:
            product *= take_rows(self._down(rows, level - 1), self.parent[level])
        return product

    def _up(self, rows: list[Array], level: int, memo: dict[int, Array]) -> Array:
        """Per node, the sum of its entries times their rows in the deeper levels."""
        if level not in memo:
            below, count = level + 1, len(self.index[level])
            index, parent = self.index[below], self.parent[below]
            if below == len(rows) - 1:
                total = sparse_product(self.values, parent, index, rows[below], count)
            else:
                terms = take_rows(rows[below], index)
                terms *= self._up(rows, below, memo)
                total = sparse_product(None, parent, None, terms, count)
            memo[level] = total
        return memo[level]

    def contracted(self, matrices: Sequence[Array], left: Array | None) -> Array:
        """Multiply each level but the first by its matrix, of length × width.

        The first axis of the result is the nodes of level 0, or `left` times them. The
        second is the last level's, and the third the others', the shallowest fastest.
        """
        *inner, last = map(contiguous, matrices)
        weights = [take_rows(m, index).T for m, index in zip(inner, self.index[1:])]

        def finish(sums: Array, level: int) -> Array:
            if level == 0:
                return (sums if left is None else left @ sums)[:, :, None]
            # One column at a time, so that no node holds a product of widths.
            parent, count = self.parent[level], len(self.index[level - 1])
            parts = [
                finish(_weighted_sums(column, parent, sums, count), level - 1)
                for column in weights[level - 1]
            ]
            return tl.concatenate(parts, axis=2)

        count = len(self.index[-2])
        sums = sparse_product(self.values, self.parent[-1], self.index[-1], last, count)
        return finish(sums, len(inner))


@compiled("count")
def _weighted_sums(weights: Array, parent: Array, sums: Array, count: int) -> Array:
    return sparse_product(contiguous(weights), parent, None, sums, count)
