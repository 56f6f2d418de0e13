"""Read the blocks of an out-of-core array, and check, scale and impute each."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._backend import Array, use
from ..._linalg import Factors
from ..base import Blend, Operand
from ..blocks import Kernel, Totals, Window, restrict, shifted, windows
from ..dense.tensor import Dense
from ..scaling import Block, as_masked, checked_norm, rescaled


class Readable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, window: Window, axes: tuple[int, ...]) -> Block: ...


class CachingReader:
    """Reads each block of an array once, and caches it."""

    def __init__(self, source: Readable) -> None:
        self._source, self.shape = source, source.shape
        self._blocks: dict[tuple[int, ...], Block] = {}

    def read(self, window: Window, axes: tuple[int, ...]) -> Block:
        corner = tuple(part.start for part in window)
        if corner not in self._blocks:
            # A copy, since the block may be a view of a file or of a reused buffer.
            self._blocks[corner] = copy.deepcopy(self._source.read(window, axes))
        return self._blocks[corner]


class Views:
    """Reads the blocks of a tensor that is already in memory."""

    def __init__(self, tensor: Dense) -> None:
        self._tensor, self.shape = tensor, tensor.shape

    def read(self, window: Window, axes: tuple[int, ...]) -> Block:
        return self._tensor.block(window)


@dataclass(frozen=True)
class Reader:
    """Everything that a pass needs besides the data. Dask sends it to its workers."""

    backend: str
    dtype: str
    axes: tuple[int, ...]
    block: tuple[int, ...]
    #: Whether any block has a mask. If so, a kernel receives every block as `Masked`.
    masked: bool = False
    #: None until a first pass has checked the entries and measured their norm.
    scale: float | None = None
    #: None until a pass at that scale has measured it.
    energy: float | None = None
    #: The arguments of `Operand.imputed`, if missing entries are imputed.
    fill: Factors | None = None
    blend: Blend | None = None
    #: Whether every weight above zero counts as 1.
    even: bool = False
    #: ``change(block, window)`` replaces each block, before any imputation.
    change: Callable[..., Operand] | None = None

    def visit(
        self,
        kernel: Kernel,
        part: Readable,
        origin: Sequence[int],
        advance: Callable[[], None] = lambda: None,
        first: Array = None,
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

    def finds_missing(self, part: Readable) -> bool:
        with use(self.backend):
            blocks = windows(part.shape, self.block, self.axes)
            return any(part.read(window, self.axes).has_missing for window in blocks)

    def _prepare(self, block: Block, window: Window, totals: Totals) -> Operand:
        if self.masked:
            block = as_masked(block)
        elif block.has_missing:
            raise ValueError(
                "tensor gives masked values for only some of its blocks; pass "
                "mask=True to have them all searched for."
            )
        if self.scale is None:
            norm = checked_norm(block, [part.start for part in window])
            totals.norm = math.hypot(totals.norm, norm)
        return self.as_seen(rescaled(block, self.scale or 1.0), window, totals)

    def as_seen(self, block: Operand, window: Window, totals: Totals) -> Operand:
        """Apply `change`, `even` and `fill` to a block; add its energy to `totals`."""
        block = self.change(block, window) if self.change else block
        result = block.binarized() if self.even else block
        if self.fill is not None:
            result = result.imputed(restrict(self.fill, window), self.blend)
        if self.energy is None:
            totals.energy += result.energy
        return result
