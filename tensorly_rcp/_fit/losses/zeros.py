"""Read a sparse tensor with its unstored zeros, which Fisher scoring must visit."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from ..._input.masks.base import Mask
from ..._input.source import Source
from ..._operands.blocks import Window
from ..._operands.sparse.indexing import Coords

# A fit makes hundreds of passes, and each over this many entries takes many seconds.
_MOST_ENTRIES = 10**9


class _Everything(Mask):
    """It hides nothing. A sparse tensor under it is read in dense blocks."""

    def read(self, window: Window) -> np.ndarray:
        return np.array(True)

    def at(self, coords: Coords) -> np.ndarray:
        return np.ones(len(coords[0]), bool)

    def part(self, window: Window) -> Self:
        return self


def with_zeros(source: Source, loss: str, for_constraint: bool) -> Source:
    """`for_constraint` says that only a constraint makes the loss need the zeros."""
    if not source.is_sparse or source.mask is not None:
        return source
    if (size := math.prod(source.shape)) > _MOST_ENTRIES:
        cause = " with such a constraint" * for_constraint
        other = "remove the constraint" if for_constraint else 'use loss="poisson"'
        raise ValueError(
            f'tensor is sparse, but loss="{loss}"{cause} would visit all of its '
            f"{size:.3g} entries; {other}, or list the observed ones in a sparse mask."
        )
    return replace(source, split=_Everything())
