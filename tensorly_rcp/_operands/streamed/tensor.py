"""An out-of-core tensor, read block by block from any array that can be sliced."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from ..._backend import Array, adopt, cast, compiled, dtype_name, updatable_zeros
from ..._linalg import Factors, conj, constant, double, khatri_rao
from ..._progress import progress
from ..base import Blend
from ..blocks import Blocked, Kernel, Partials, Totals, Window, block_shape, restrict
from ..dense.tensor import Dense, contract_rows
from ..scaling import Block, check_weights, scale_for
from .reader import Readable, Reader, Views


class Streamed(Blocked):
    """An out-of-core operand whose blocks are read in this process."""

    streams = True
    #: How many numbers of the data's type the memory budget allows beyond a pass.
    spare = 0

    def __init__(
        self, source: Readable, reader: Reader, verbose: bool, device: Array = None
    ) -> None:
        self.source, self.reader, self.verbose = source, reader, verbose
        self._like = adopt(np.zeros(1, reader.dtype), device)

    @property
    def has_missing(self) -> bool:  # type: ignore[override]
        return self.reader.masked and self.reader.fill is None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.reader.axes

    @property
    def like(self) -> Array:
        return self._like

    @property
    def scale(self) -> float:  # type: ignore[override]
        if self.reader.scale is None:
            self.sum_blocks(_nothing, "norm")
        return self.reader.scale or 1.0

    @property
    def energy(self) -> float:
        if self.reader.energy is None:
            self.sum_blocks(_nothing, "norm")
        return self.reader.energy or 0.0

    def finds_missing(self) -> bool:
        """Whether any entry is missing or weighted. Reading stops at the first."""
        return self.reader.finds_missing(self.source)

    def over(self, tensor: Dense) -> "Streamed":
        """Wrap a tensor in memory, in blocks no larger than this operand's."""
        block = block_shape(tensor.shape, tensor.axes, math.prod(self.reader.block))
        reader = Reader(
            self.reader.backend, self.reader.dtype, tensor.axes, block, scale=1.0
        )
        return Streamed(
            Views(tensor), replace(reader, energy=tensor.energy), False, self.like
        )

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        return self._scaled_pass(kernel, label, None).results()

    def collect(
        self, kernel: Kernel, label: str, shape: Sequence[int]
    ) -> tuple[Array, list[np.ndarray]]:
        """Like `sum_blocks`, with a large first result kept in the data's precision."""
        first = updatable_zeros(tuple(shape), self.like)
        others = self._scaled_pass(kernel, label, first).results()
        return adopt(first, self.like), others

    def _scaled_pass(self, kernel: Kernel, label: str, first: Array) -> Totals:
        totals = self._pass(kernel, label, first)
        if self.reader.scale is None:
            norm, scale = totals.norm, scale_for(totals.norm, self.like)
            self.reader = replace(self.reader, scale=scale)
            if scale != 1:
                if first is not None:
                    first[...] = 0
                totals = self._pass(kernel, label, first)
            check_weights(totals.energy, norm / scale, self.like)
        if self.reader.energy is None:
            self.reader = replace(self.reader, energy=totals.energy)
        return totals

    def _pass(self, kernel: Kernel, label: str, first: Array) -> Totals:
        count = math.prod(-(-n // b) for n, b in zip(self.shape, self.reader.block))
        origin = [0] * len(self.shape)
        with progress(self.verbose, f"pass: {label}", count) as advance:
            return self.reader.visit(kernel, self.source, origin, advance, first)

    def imputed(self, factors: Factors, blend: Blend | None = None) -> "Streamed":
        if not self.has_missing:
            return self
        return self.read_with(fill=list(factors), blend=blend)

    def binarized(self) -> "Streamed":
        return self.read_with(even=True)

    def read_with(self, **changes: Any) -> "Streamed":
        """A copy with other reader settings, the same scale and an unknown energy."""
        scale, other = self.scale, copy.copy(self)
        other.reader = replace(self.reader, scale=scale, energy=None, **changes)
        return other

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        # A dimension tree: one pass serves each group of modes.
        for group in self._groups(tuple(modes), len(factors[0])):
            if len(group) == 1:
                kernel = partial(mttkrp_partials, list(factors), group)
                (product,) = self.sum_blocks(kernel, f"mode {group[0]}")
                yield group[0], constant(product, self.like)
                continue
            side = tuple(mode for mode in self.axes if mode in group)
            shape = [len(factors[0]), *(self.shape[mode] for mode in side)]
            kernel = partial(_group_partials, list(factors), side)
            rows = self.collect(kernel, f"modes {side}", shape)[0].reshape(shape[0], -1)
            for mode in group:
                product = contract_rows(rows, side, factors, mode, dtype_name(rows))
                yield mode, double(product)
            del rows

    def _groups(self, modes: tuple[int, ...], rank: int) -> list[tuple[int, ...]]:
        """Split `modes` into the fewest groups whose partial MTTKRPs fit the budget."""

        def entries(group: tuple[int, ...]) -> int:
            parts = (self.shape, self.reader.block)
            kept = sum(math.prod(lengths[m] for m in group) for lengths in parts)
            return rank * kept * (len(group) > 1)

        for count in range(len(modes) == len(self.shape), len(modes)):
            cuttings = [
                [modes[a:b] for a, b in itertools.pairwise((0, *cuts, len(modes)))]
                for cuts in itertools.combinations(range(1, len(modes)), count)
            ]
            best = min(cuttings, key=lambda groups: max(map(entries, groups)))
            if max(map(entries, best)) <= self.spare:
                return best
        return []


def _group_partials(
    factors: Factors, side: tuple[int, ...], block: Block, window: Window
) -> Partials:
    offset = (0, *(window[mode].start for mode in side))
    return [(_partial_mttkrp(block.values, restrict(factors, window), side), offset)]


@compiled("side")
def _partial_mttkrp(block: Dense, factors: Factors, side: tuple[int, ...]) -> Array:
    """Contract every mode but those of `side` with each component."""
    far = tuple(mode for mode in block.axes if mode not in side)
    rows = conj(khatri_rao([cast(factors[m], dtype_name(block.array)) for m in far]))
    if side + far == block.axes:
        matrix = tl.transpose(tl.reshape(block.array, (-1, rows.shape[1])))
    else:
        ordered = Dense.of(block.tensor(), far + side)
        matrix = tl.reshape(ordered.array, (rows.shape[1], -1))
    shape = (len(rows), *(block.shape[mode] for mode in side))
    return tl.reshape(tl.matmul(rows, matrix), shape)


def mttkrp_partials(
    factors: Factors, modes: Sequence[int], block: Block, window: Window
) -> Partials:
    products = _mttkrps(block, restrict(factors, window), tuple(modes))
    return [(product, (0, window[m].start)) for m, product in zip(modes, products)]


@compiled("modes")
def _mttkrps(block: Block, factors: Factors, modes: tuple[int, ...]) -> list[Array]:
    return [product for _, product in block.mttkrps(factors, modes)]


def _nothing(block: Block, window: Window) -> Partials:
    return []
