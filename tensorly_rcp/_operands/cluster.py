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

    def __init__(self, tensor: Any, mask: Any, reader: Reader, verbose: bool) -> None:
        if mask is not None:
            mask = dask.array.asarray(mask, chunks=tensor.chunks).rechunk(tensor.chunks)
        super().__init__(tensor, mask, reader, verbose)
        edges = [np.cumsum((0, *lengths)).tolist() for lengths in tensor.chunks]
        tensors = tensor.to_delayed()
        masks = np.full(tensors.shape, None) if mask is None else mask.to_delayed()
        self._chunks = [
            (tensors[index], masks[index], _window(edges, index))
            for index in np.ndindex(*tensors.shape)
        ]

    def _pass(self, kernel: Kernel, label: str) -> Totals:
        # One node holds the factors, so they travel once per worker, not per chunk.
        job = dask.delayed(_Job(self.reader, kernel), traverse=False)
        tasks = [
            dask.delayed(_visit)(job, tensor, mask, [part.start for part in window])
            for tensor, mask, window in self._chunks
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
        return None if _readable(suspects) else suspects[0][2]


class _Job:
    """Opaque to Dask, which would otherwise take a dataclass or a partial apart."""

    def __init__(self, reader: Reader, kernel: Kernel) -> None:
        self.reader, self.kernel = reader, kernel


def _window(edges: list[list[int]], index: tuple[int, ...]) -> Window:
    return tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index))


def _visit(job: _Job, tensor: Any, mask: Any, origin: Sequence[int]) -> Totals:
    try:
        return job.reader.visit(job.kernel, tensor, mask, origin)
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


def _discard(*chunks: Any) -> None:
    return None


def _readable(chunks: Sequence[tuple[Any, Any, Window]]) -> bool:
    try:
        dask.compute(*[dask.delayed(_discard)(t, m) for t, m, _ in chunks])
    except Exception:
        return False
    return True


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None
