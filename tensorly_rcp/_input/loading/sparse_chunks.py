"""A Dask array of sparse chunks, each of which becomes an operand on its worker."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..._backend import Array, use
from ..._operands.base import Operand
from ..._operands.blocks import Kernel, Partials, Totals, Window, shifted, whole
from ..._operands.scaling import peak_norm
from ..._operands.sparse.tensor import DETECTION_FLOOR, observations
from ..._operands.streamed.cluster import DaskStreamed
from ..._operands.streamed.reader import Reader
from .. import budget as memory
from ..masks import Observations
from . import sparse
from .chunks import split


@dataclass(frozen=True, kw_only=True)
class SparseReader(Reader):
    needs: memory.MemoryEstimate
    #: The numbers that a task may allocate beside its chunk.
    numbers: int

    def visit(
        self,
        kernel: Kernel,
        part: Any,
        origin: Sequence[int],
        advance: Callable[[], None] = lambda: None,
        first: Array = None,
    ) -> Totals:
        totals, window = Totals(first), shifted(whole(part.shape), origin)
        with use(self.backend), np.errstate(all="ignore"):
            if not isinstance(part, Operand):
                part = self.sorted(part, origin, totals)
            totals.add(kernel(self.as_seen(part, window, totals), window))
        return totals

    def sorted(
        self, part: Any, origin: Sequence[int], totals: Totals | None = None
    ) -> Operand:
        with use(self.backend), np.errstate(all="ignore"):
            entries = sparse.observations(part, origin)
            if totals and self.scale is None:
                totals.norm = peak_norm(entries[1])
            workspace = sparse.workspace_for(part.shape, 0, self.needs, self.numbers)
            return sparse.operand_of(
                *entries, part.shape, self.scale or 1, workspace, part.like
            )


class SparseChunks(DaskStreamed):
    is_sparse, detection_floor = True, DETECTION_FLOOR
    observations = property(observations)

    @functools.cached_property
    def stored(self) -> int:  # type: ignore[override]
        return int(self.sum_blocks(_count, "count")[0])


def _count(block: Operand, window: Window) -> Partials:
    return [(block.stored, ())]


def on_cluster(
    data: Observations,
    backend: str,
    needs: memory.MemoryEstimate,
    budget: int,
    verbose: bool,
    once: bool,
) -> SparseChunks:
    wide = np.result_type(data.dtype, float)
    memory.check_budget(needs, budget, wide.itemsize)
    reader = SparseReader(
        backend,
        wide.name,
        data.tensor.order,
        data.tensor.chunks or data.shape,
        masked=bool(data.masks),
        needs=needs,
        numbers=(budget - needs.resident) // wide.itemsize,
    )
    chunks = SparseChunks(data, reader, verbose, data.like, *split(data, keep=False))
    if once:
        return chunks
    # The chunks' sizes are unknown until a pass has counted their entries.
    order, missing = len(data.shape), reader.masked
    needed = memory.with_entries(needs, chunks.stored, order, wide.itemsize, missing)
    if needed.total(wide.itemsize) <= budget:
        chunks.keep(cast(SparseReader, chunks.reader).sorted)
    return chunks
