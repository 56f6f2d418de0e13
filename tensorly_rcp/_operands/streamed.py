"""A tensor that is read block by block on every pass, from any sliceable source."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import tensorly as tl

from .._backend import Array, adopt, cast, compiled, dtype_name, use
from .._linalg import Factors, conj, constant, double, khatri_rao
from .._progress import progress
from .base import Blend, Operand
from .blocks import (
    Blocked,
    Kernel,
    Shares,
    Totals,
    Window,
    block_shape,
    restrict,
    shifted,
    windows,
)
from .dense import Dense, contract_rows
from .entries import (
    Entries,
    as_masked,
    check_weights,
    checked_norm,
    rescaled,
    scale_for,
    values_of,
)


class Readable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, window: Window, axes: tuple[int, ...]) -> Entries: ...


class Kept:
    """Reads each block of a source once, and keeps it."""

    def __init__(self, source: Readable) -> None:
        self._source, self.shape = source, source.shape
        self._blocks: dict[tuple[int, ...], Entries] = {}

    def read(self, window: Window, axes: tuple[int, ...]) -> Entries:
        corner = tuple(part.start for part in window)
        if corner not in self._blocks:
            # A copy, since the block may be a view of a file or of a reused buffer.
            self._blocks[corner] = copy.deepcopy(self._source.read(window, axes))
        return self._blocks[corner]


class _Views:
    def __init__(self, tensor: Dense) -> None:
        self._tensor, self.shape = tensor, tensor.shape

    def read(self, window: Window, axes: tuple[int, ...]) -> Entries:
        return self._tensor.block(window)


@dataclass(frozen=True)
class Reader:
    """Everything that a pass needs besides the data. Dask sends it to its workers."""

    backend: str
    dtype: str
    axes: tuple[int, ...]
    block: tuple[int, ...]
    #: Whether any block has gaps or weights. Then a kernel gets each as Masked.
    gaps: bool = False
    #: None until a first pass has checked the entries and measured their norm.
    scale: float | None = None
    #: None until a pass at that scale has measured it.
    energy: float | None = None
    fill: Factors | None = None
    blend: Blend | None = None

    def visit(
        self,
        kernel: Kernel,
        part: Readable,
        origin: Sequence[int],
        advance: Callable[[], None] = lambda: None,
        first: np.ndarray | None = None,
    ) -> Totals:
        """Sum `kernel` over a part of the tensor that begins at `origin`."""
        totals = Totals(first)
        # Until the scale is known a kernel may overflow; that pass is then repeated.
        with use(self.backend), np.errstate(all="ignore"):
            for local in windows(part.shape, self.block, self.axes):
                window = shifted(local, origin)
                block = self._prepare(part.read(local, self.axes), window, totals)
                totals.add(kernel(block, window))
                del block
                advance()
        return totals

    def finds_gaps(self, part: Readable) -> bool:
        with use(self.backend):
            blocks = windows(part.shape, self.block, self.axes)
            return any(part.read(window, self.axes).has_gaps for window in blocks)

    def _prepare(self, block: Entries, window: Window, totals: Totals) -> Operand:
        if self.gaps:
            block = as_masked(block)
        elif block.has_gaps:
            raise ValueError(
                "tensor gives masked values for only some of its blocks; pass "
                "mask=True to have them all searched for."
            )
        if self.scale is None:
            norm = checked_norm(block, [part.start for part in window])
            totals.norm = math.hypot(totals.norm, norm)
        return self.as_seen(rescaled(block, self.scale or 1.0), window, totals)

    def as_seen(self, block: Operand, window: Window, totals: Totals) -> Operand:
        """A scaled block as a kernel gets it. Its energy is added to `totals`."""
        seen = block
        if self.fill is not None:
            seen = block.filled(restrict(self.fill, window), self.blend)
        if self.energy is None:
            totals.energy += seen.energy
        return seen


class Streamed(Blocked):
    """Reads its source in this process."""

    streams = True
    #: Numbers of the data's type that the budget has room for beside a pass.
    spare = 0

    def __init__(
        self, source: Readable, reader: Reader, verbose: bool, device: Array = None
    ) -> None:
        self.source, self.reader, self.verbose = source, reader, verbose
        self._like = adopt(np.zeros(1, reader.dtype), device)

    @property
    def has_gaps(self) -> bool:  # type: ignore[override]
        return self.reader.gaps and self.reader.fill is None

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

    def finds_gaps(self) -> bool:
        """Read as far as the first entry that is hidden or weighted."""
        return self.reader.finds_gaps(self.source)

    def over(self, held: Dense) -> "Streamed":
        """A tensor in memory, visited in blocks no larger than this one's."""
        block = block_shape(held.shape, held.axes, math.prod(self.reader.block))
        reader = Reader(
            self.reader.backend, self.reader.dtype, held.axes, block, scale=1.0
        )
        return Streamed(
            _Views(held), replace(reader, energy=held.energy), False, self.like
        )

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        return self._scaled_pass(kernel, label, None).results()

    def collect(
        self, kernel: Kernel, label: str, shape: Sequence[int]
    ) -> tuple[Array, list[np.ndarray]]:
        """The same for a large first result, which keeps the data's precision."""
        first = np.zeros(shape, self.reader.dtype)
        others = self._scaled_pass(kernel, label, first).results()
        return adopt(first, self.like), others

    def _scaled_pass(
        self, kernel: Kernel, label: str, first: np.ndarray | None
    ) -> Totals:
        totals = self._pass(kernel, label, first)
        if self.reader.scale is None:
            norm, scale = totals.norm, scale_for(totals.norm, self.like)
            self.reader = replace(self.reader, scale=scale)
            if scale != 1:
                if first is not None:
                    first.fill(0)
                totals = self._pass(kernel, label, first)
            check_weights(totals.energy, norm / scale, self.like)
        if self.reader.energy is None:
            self.reader = replace(self.reader, energy=totals.energy)
        return totals

    def _pass(self, kernel: Kernel, label: str, first: np.ndarray | None) -> Totals:
        count = math.prod(-(-n // b) for n, b in zip(self.shape, self.reader.block))
        origin = [0] * len(self.shape)
        with progress(self.verbose, f"pass: {label}", count) as advance:
            return self.reader.visit(kernel, self.source, origin, advance, first)

    def filled(self, factors: Factors, blend: Blend | None = None) -> "Streamed":
        if not self.has_gaps:
            return self
        scale, filled = self.scale, copy.copy(self)
        filled.reader = replace(
            self.reader, scale=scale, energy=None, fill=list(factors), blend=blend
        )
        return filled

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        # A dimension tree: one pass serves each group of modes.
        for group in self._groups(tuple(modes), len(factors[0])):
            if len(group) == 1:
                kernel = partial(mttkrp_shares, list(factors), group)
                (product,) = self.sum_blocks(kernel, f"mode {group[0]}")
                yield group[0], constant(product, self.like)
                continue
            side = tuple(mode for mode in self.axes if mode in group)
            shape = [len(factors[0]), *(self.shape[mode] for mode in side)]
            kernel = partial(_partial_shares, list(factors), side)
            rows = tl.reshape(
                self.collect(kernel, f"modes {side}", shape)[0], (shape[0], -1)
            )
            for mode in group:
                yield (
                    mode,
                    double(contract_rows(rows, side, factors, mode, dtype_name(rows))),
                )
            del rows

    def _groups(self, modes: tuple[int, ...], rank: int) -> list[tuple[int, ...]]:
        """Cut `modes` into the fewest runs whose partial products fit the budget."""

        def entries(group: tuple[int, ...]) -> int:
            parts = (self.shape, self.reader.block)
            held = sum(math.prod(lengths[m] for m in group) for lengths in parts)
            return rank * held * (len(group) > 1)

        for count in range(len(modes) == len(self.shape), len(modes)):
            cuttings = [
                [modes[a:b] for a, b in itertools.pairwise((0, *cuts, len(modes)))]
                for cuts in itertools.combinations(range(1, len(modes)), count)
            ]
            best = min(cuttings, key=lambda groups: max(map(entries, groups)))
            if max(map(entries, best)) <= self.spare:
                return best
        return []


def _partial_shares(
    factors: Factors, side: tuple[int, ...], block: Entries, window: Window
) -> Shares:
    offset = (0, *(window[mode].start for mode in side))
    return [(_partial(values_of(block), restrict(factors, window), side), offset)]


@compiled("side")
def _partial(block: Dense, factors: Factors, side: tuple[int, ...]) -> Array:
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


def mttkrp_shares(
    factors: Factors, modes: Sequence[int], block: Entries, window: Window
) -> Shares:
    products = _mttkrps(block, restrict(factors, window), tuple(modes))
    return [(product, (0, window[m].start)) for m, product in zip(modes, products)]


@compiled("modes")
def _mttkrps(block: Entries, factors: Factors, modes: tuple[int, ...]) -> list[Array]:
    return [product for _, product in block.mttkrps(factors, modes)]


def _nothing(block: Entries, window: Window) -> Shares:
    return []
