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
from .blocks import Blocked, Kernel, Shares, Totals, Window, restrict, windows
from .entries import Entries, checked_norm, rescaled, scale_for


class Readable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def may_have_gaps(self) -> bool: ...

    def read(self, window: Window, axes: tuple[int, ...]) -> Entries: ...


@dataclass(frozen=True)
class Reader:
    """Everything that a pass needs besides the data. Dask sends it to its workers."""

    backend: str
    dtype: str
    axes: tuple[int, ...]
    block: tuple[int, ...]
    #: None until a first pass has checked the entries and measured their norm.
    scale: float | None = None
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
                block = part.read(local, self.axes)
                window = tuple(
                    slice(w.start + n, w.stop + n) for w, n in zip(local, origin)
                )
                if self.scale is None:
                    norm = checked_norm(block, [w.start for w in window])
                    totals.norm = math.hypot(totals.norm, norm)
                totals.add(kernel(self._prepare(block, window), window))
                del block
                advance()
        return totals

    def _prepare(self, block: Entries, window: Window) -> Operand:
        block = rescaled(block, self.scale or 1.0)
        return block if self.fill is None else block.filled(restrict(self.fill, window))


class Streamed(Blocked):
    """Reads its source in this process."""

    streams = True

    def __init__(
        self, source: Readable, reader: Reader, verbose: bool, device: Array = None
    ) -> None:
        self.source, self.reader, self.verbose = source, reader, verbose
        self.has_gaps = source.may_have_gaps
        self._like = adopt(np.zeros(1, reader.dtype), device)
        self._norm = math.nan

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
        scale = self.scale
        return (self._norm / scale) ** 2

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        totals = self._pass(kernel, label)
        if self.reader.scale is None:
            self._norm = totals.norm
            self.reader = replace(self.reader, scale=scale_for(totals.norm, self.like))
            if self.reader.scale != 1:
                totals = self._pass(kernel, label)
        return totals.results()

    def _pass(self, kernel: Kernel, label: str) -> Totals:
        count = math.prod(-(-n // b) for n, b in zip(self.shape, self.reader.block))
        origin = [0] * len(self.shape)
        with progress(self.verbose, f"pass: {label}", count) as advance:
            return self.reader.visit(kernel, self.source, origin, advance)

    def filled(self, factors: Factors) -> "Streamed":
        if not self.has_gaps:
            return self
        filled = copy.copy(self)
        filled.reader = replace(self.reader, scale=self.scale, fill=list(factors))
        filled.has_gaps = False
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
