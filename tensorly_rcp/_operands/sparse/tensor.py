"""A sparse tensor in memory, stored as CSF trees over chunks of its entries."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import tensorly as tl

from ..._backend import (
    Array,
    adopt,
    compiled,
    contiguous,
    in_parallel,
    sparse_product,
    squared_norm,
    to_host,
    traceable,
)
from ..._linalg import Factors, constant, gram, hadamard, inner
from ..base import Operand
from ..blocks import Blocked, Kernel, Totals, whole
from . import indexing
from .fibres import Tree
from .indexing import Coords

# A model's energy on the zeros is a difference of two sums, and counts as zero if it is
# within this many rounding errors of them.
_ROUNDINGS = 8
# A sample of this size counts fibres to within a percent or so.
_COUNTED = 2**15
# The zeros also constrain a model, so the effective sample size is at least this many
# per parameter of one component.
_PER_PARAMETER = 3000
#: The residual of count data has many spurious components, each with up to this
#: fraction of its energy.
DETECTION_FLOOR = 0.005
# A thread is worth starting for `_THREAD_WORK` multiplications, and its separate sum
# is worth allocating for `_PER_ROW` entries per row.
_THREAD_WORK, _PER_ROW, _MOST_PARTITIONS = 2**21, 8, 16


class Workspace(NamedTuple):
    """The memory that the products of a sparse operand may use."""

    #: The number of entries in a chunk, which are multiplied at once.
    piece: int
    #: How many numbers may be cached from one mode's MTTKRP for the next.
    spare: int

    def partitions(self, chunks: int, length: int, width: int) -> list[slice]:
        """Partition the chunks among threads, each with its own sum of `length` rows.

        The partition ignores how many threads exist, so the result does too.
        """
        worthwhile = (
            chunks * self.piece // max(_THREAD_WORK // width, _PER_ROW * length)
        )
        fitting = self.spare // (2 * (length + 3 * self.piece) * width)
        most = max(min(chunks, worthwhile, fitting, _MOST_PARTITIONS), 1)
        return indexing.even_parts(chunks, -(-chunks // 2 ** (most.bit_length() - 1)))


class OneBlock(Blocked):
    """A sparse operand, which a kernel receives as a single block."""

    is_sparse = True

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        totals = Totals()
        totals.add(kernel(self, whole(self.shape)))
        return totals.results()

    def depth(self, mode: int) -> int:
        return self.axes.index(mode)

    def in_double(self) -> Self:
        return self


@traceable
@dataclass(frozen=True, eq=False)
class Sparse(OneBlock):
    """Double-precision entries, in chunks whose intermediate results fit the cache."""

    trees: list[Tree]
    lengths: tuple[int, ...] = field(metadata={"static": True})
    #: The mode of each level of the trees.
    axes: tuple[int, ...] = field(metadata={"static": True})
    room: Workspace = field(metadata={"static": True})
    scale: float = 1.0

    detection_floor = DETECTION_FLOOR

    @classmethod
    def of(
        cls,
        coords: Coords,
        values: np.ndarray,
        shape: tuple[int, ...],
        room: Workspace,
        like: Array = None,
        axes: tuple[int, ...] | None = None,
    ) -> "Sparse":
        """Build it from distinct positions in any order, on the device of `like`."""
        axes = axes or _best_axes(coords, shape)
        order = indexing.sorting(
            indexing.keys([coords[m] for m in axes], [shape[m] for m in axes])
        )
        columns, values = [coords[mode][order] for mode in axes], values[order]
        trees = [
            Tree.of([column[part] for column in columns], adopt(values[part], like))
            for part in indexing.even_parts(len(values), room.piece)
        ]
        return cls(trees, shape, axes, room)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lengths

    @property
    def like(self) -> Array:
        return self.trees[0].values

    @property
    def values(self) -> "Sparse":
        return self

    @property
    def arrays(self) -> list[Array]:
        """The stored values of each chunk."""
        return [tree.values for tree in self.trees]

    @functools.cached_property
    def stored(self) -> int:  # type: ignore[override]
        return sum(map(len, self.arrays))

    @functools.cached_property
    def energy(self) -> float:
        return sum(map(squared_norm, self.arrays))

    @property
    def observations(self) -> float:
        return observations(self)

    def with_values(self, arrays: Sequence[Array]) -> "Sparse":
        """The same positions with other values."""
        trees = [replace(tree, values=v) for tree, v in zip(self.trees, arrays)]
        return replace(self, trees=trees)

    def flat(self) -> np.ndarray:
        """The stored values as one vector, on the host."""
        return np.concatenate(list(map(to_host, self.arrays)))

    def positions(self, picks: np.ndarray | slice) -> list[np.ndarray]:
        """The indices, per mode, of some entries of `flat`."""
        levels = list(map(np.concatenate, zip(*(t.coords() for t in self.trees))))
        return [levels[self.axes.index(mode)][picks] for mode in range(len(levels))]

    def entries(self) -> tuple[list[np.ndarray], np.ndarray]:
        return self.positions(slice(None)), self.flat()

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        # Any order of modes is correct. In the order of `axes`, the later MTTKRPs reuse
        # the partial sums of the first.
        rows = [contiguous(factors[mode].T.conj()) for mode in self.axes]
        memos: list[dict[int, Array]] = [{} for _ in self.trees]
        cached = np.cumsum([tree.inner_nodes for tree in self.trees]) * len(factors[0])

        def add_up(level: int, total: Array, partition: slice) -> Array:
            for tree, memo, used in zip(
                self.trees[partition], memos[partition], cached[partition]
            ):
                total = tree.mttkrp(rows, level, memo, total)
                for stale in [n for n in memo if n <= level or used > self.room.spare]:
                    del memo[stale]
            return total

        for mode in modes:
            level, length = self.depth(mode), self.shape[mode]
            partitions = self.room.partitions(len(self.trees), length, len(factors[0]))
            totals = in_parallel(functools.partial(add_up, level, length), partitions)
            yield mode, tl.transpose(functools.reduce(operator.iadd, totals))
            rows[level] = contiguous(factors[mode].T.conj())

    @compiled(elementwise=True)
    def model(self, factors: Factors) -> list[Array]:
        """A model's values at the stored entries of each chunk."""
        rows = [contiguous(factors[mode].T) for mode in self.axes]
        partitions = self.room.partitions(len(self.trees), 0, len(factors[0]))
        parts = in_parallel(
            lambda partition: [t.model(rows) for t in self.trees[partition]], partitions
        )
        return list(itertools.chain(*parts))

    def residual(self, factors: Factors) -> float:
        stored, within, model, magnitude = map(float, self._energies(factors))
        outside = model - within
        return stored + (
            outside if outside > _ROUNDINGS * self.epsilon * magnitude else 0
        )

    @compiled(elementwise=True)
    def _energies(self, factors: Factors) -> tuple[Array, ...]:
        """Four energies, of which the last is a scale for rounding errors.

        They are the residual's and the model's on the stored entries, the model's in
        total, and that total with every inner product of components made positive.
        """
        model, products = self.model(factors), hadamard(map(gram, factors))
        differences = (m - x for m, x in zip(model, self.arrays))
        return (
            sum(inner(part, part) for part in differences),
            sum(inner(part, part) for part in model),
            products.sum().real,
            tl.abs(products).sum(),
        )

    def reduced(self, matrices: Sequence[Array | None]) -> Array:
        """The dense tensor of the mode products. None leaves a mode as it is."""
        kept = [mode for mode, matrix in enumerate(matrices) if matrix is None]
        if not kept:
            first, *others = self.axes
            rest = [matrices[mode] for mode in others]
            parts = (tree.contracted(rest, matrices[first]) for tree in self.trees)
            return self._arranged(sum(parts), [first], others, matrices)
        others = [mode for mode in self.axes if mode not in kept]
        merged = self._merged(kept, others)
        rest = [matrices[m] for m in others] or [constant(np.ones((1, 1)), self.like)]
        total = merged.shape[0]
        for tree in merged.trees:
            part = tree.contracted(rest, None)
            part = part.reshape(len(part), math.prod(part.shape[1:]))
            total = sparse_product(None, tree.index[0], None, part, total)
        return self._arranged(total, kept, others, matrices)

    def _merged(self, kept: list[int], others: list[int]) -> "Sparse":
        """Reshape, so that the first mode runs over all modes of `kept`."""
        coords, values = self.entries()
        lengths = [self.shape[mode] for mode in kept]
        first = np.ravel_multi_index([coords[mode] for mode in kept], lengths)
        rest = [coords[mode] for mode in others] or [np.zeros_like(first)]
        shape = (math.prod(lengths), *([self.shape[mode] for mode in others] or [1]))
        axes = tuple(range(len(shape)))
        return Sparse.of([first, *rest], values, shape, self.room, self.like, axes)

    def _arranged(
        self,
        entries: Array,
        first: list[int],
        others: list[int],
        matrices: Sequence[Array | None],
    ) -> Array:
        """Reshape and transpose the result of `Tree.contracted` into mode order."""
        stored = [*first, *reversed(others)]
        sizes = [n if m is None else len(m) for n, m in zip(self.shape, matrices)]
        tensor = tl.reshape(entries, [sizes[mode] for mode in stored])
        return tl.transpose(tensor, tuple(np.argsort(stored).tolist()))


def observations(data: Operand) -> float:
    """The effective sample size of sparse data, whose noise is not white.

    It is the number of stored entries, with a floor that accounts for the zeros.
    """
    return min(max(data.stored, sum(data.shape) * _PER_PARAMETER), data.size)


def _best_axes(coords: Coords, shape: tuple[int, ...]) -> tuple[int, ...]:
    """End with the mode that has the fewest fibres, and begin with the shortest."""

    def fibres(mode: int) -> int:
        others = [other for other in range(len(shape)) if other != mode]
        return indexing.distinct(
            [coords[m] for m in others], [shape[m] for m in others], _COUNTED
        )

    last = min(reversed(range(len(shape))), key=fibres)
    return tuple(sorted(range(len(shape)), key=lambda m: (m == last, shape[m])))
