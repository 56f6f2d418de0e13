"""A tensor that is read block by block on every pass, from any sliceable source."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from .._backend import Array, adopt, use
from .._linalg import Factors, constant
from .._progress import progress
from .base import Operand
from .blocks import Blocked, Kernel, Shares, Totals, Window, restrict, shifted, windows
from .entries import (
    Entries,
    as_masked,
    check_weights,
    checked_norm,
    rescaled,
    scale_for,
)


class Readable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, window: Window, axes: tuple[int, ...]) -> Entries: ...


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

    def visit(
        self,
        kernel: Kernel,
        part: Readable,
        origin: Sequence[int],
        advance: Callable[[], None] = lambda: None,
    ) -> Totals:
        """Sum `kernel` over a part of the tensor that begins at `origin`."""
        totals = Totals()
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
        block = rescaled(block, self.scale or 1.0)
        if self.energy is None:
            totals.energy += block.energy
        return block if self.fill is None else block.filled(restrict(self.fill, window))


class Streamed(Blocked):
    """Reads its source in this process."""

    streams = True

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

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        totals = self._pass(kernel, label)
        if self.reader.scale is None:
            norm, scale = totals.norm, scale_for(totals.norm, self.like)
            self.reader = replace(self.reader, scale=scale)
            if scale != 1:
                totals = self._pass(kernel, label)
            check_weights(totals.energy, norm / scale, self.like)
            self.reader = replace(self.reader, energy=totals.energy)
        return totals.results()

    def _pass(self, kernel: Kernel, label: str) -> Totals:
        count = math.prod(-(-n // b) for n, b in zip(self.shape, self.reader.block))
        origin = [0] * len(self.shape)
        with progress(self.verbose, f"pass: {label}", count) as advance:
            return self.reader.visit(kernel, self.source, origin, advance)

    def filled(self, factors: Factors) -> "Streamed":
        if not self.has_gaps:
            return self
        scale, filled = self.scale, copy.copy(self)
        filled.reader = replace(self.reader, scale=scale, fill=list(factors))
        return filled

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        for mode in modes:
            kernel = partial(mttkrp_shares, list(factors), [mode])
            (product,) = self.sum_blocks(kernel, f"mode {mode}")
            yield mode, constant(product, self.like)


def mttkrp_shares(
    factors: Factors, modes: Sequence[int], block: Entries, window: Window
) -> Shares:
    products = block.mttkrps(restrict(factors, window), modes)
    return [(product, (0, window[mode].start)) for mode, product in products]


def _nothing(block: Entries, window: Window) -> Shares:
    return []
