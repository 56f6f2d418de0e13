"""A Dask array. Each pass is one task per chunk, summed in a tree on the workers."""

import sys
from collections.abc import Sequence
from typing import Any

import dask
import dask.array
import numpy as np

from .._progress import progress
from .blocks import Kernel, Totals, Window, describe
from .streamed import Reader, Streamed

_FAN_IN = 8


class DaskStreamed(Streamed):
    """Runs on whichever scheduler the caller has configured."""

    def __init__(
        self, source: Any, arrays: list[Any], reader: Reader, verbose: bool
    ) -> None:
        """`source.of_chunk` makes a Readable from one chunk of each of `arrays`."""
        super().__init__(source, reader, verbose)
        chunks = arrays[0].chunks
        edges = [np.cumsum((0, *lengths)).tolist() for lengths in chunks]
        grids = [
            dask.array.asarray(a, chunks=chunks).rechunk(chunks).to_delayed()
            for a in arrays
        ]
        self._chunks = [
            (_window(edges, index), [grid[index] for grid in grids])
            for index in np.ndindex(*grids[0].shape)
        ]

    def _pass(self, kernel: Kernel, label: str) -> Totals:
        # One node holds the factors, so they travel once per worker, not per chunk.
        job = dask.delayed(_Job(self.source, self.reader, kernel), traverse=False)
        tasks = [
            dask.delayed(_visit)(job, [part.start for part in window], *parts)
            for window, parts in self._chunks
        ]
        while len(tasks) > 1:
            groups = [tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN)]
            tasks = [dask.delayed(_merge)(*group) for group in groups]
        try:
            return self._compute(tasks[0], f"pass: {label}")
        except Exception as error:
            window = None if hasattr(error, "from_visit") else self._unreadable_chunk()
            if window is None:
                raise
            message = f"Reading tensor{describe(window)} failed: {error!r}"
            raise OSError(message) from error

    def _compute(self, task: Any, label: str) -> Totals:
        if not self.verbose:
            return task.compute()
        client = _active_client()
        if client is None:
            from tqdm.dask import TqdmCallback

            with TqdmCallback(desc=label):
                return task.compute()
        from distributed import progress as cluster_progress

        with progress(True, label, 1) as advance:
            future = client.compute(task)
            cluster_progress(future, notebook=False)
            advance()
        return future.result()

    def _unreadable_chunk(self) -> Window | None:
        """Find a chunk that fails by bisection, since Dask's errors do not name it."""
        suspects = self._chunks
        while len(suspects) > 1:
            half = len(suspects) // 2
            suspects = (
                suspects[half:] if _readable(suspects[:half]) else suspects[:half]
            )
        return None if _readable(suspects) else suspects[0][0]


class _Job:
    """Opaque to Dask, which would otherwise take a dataclass or a partial apart."""

    def __init__(self, source: Any, reader: Reader, kernel: Kernel) -> None:
        self.source, self.reader, self.kernel = source, reader, kernel


def _window(edges: list[list[int]], index: tuple[int, ...]) -> Window:
    return tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index))


def _visit(job: _Job, origin: Sequence[int], *parts: Any) -> Totals:
    try:
        return job.reader.visit(job.kernel, job.source.of_chunk(*parts), origin)
    except Exception as error:
        # The chunk was read, and the error already says where it arose.
        vars(error)["from_visit"] = True
        raise


def _merge(*parts: Totals) -> Totals:
    # A new object: Dask may run this again on the same inputs after losing a worker.
    totals = Totals()
    for part in parts:
        totals.merge(part)
    return totals


def _readable(chunks: Sequence[tuple[Window, Any]]) -> bool:
    try:
        dask.compute(*[dask.delayed(len)(parts) for _, parts in chunks])
    except Exception:
        return False
    return True


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None
