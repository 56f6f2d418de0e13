"""A Dask array. Each pass is one task per chunk, summed in a tree on the workers."""

import pickle
import sys
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.array
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..._backend import Array, use
from ..._progress import progress
from ..blocks import Kernel, Totals, Window, describe
from .reader import Readable, Reader
from .tensor import Streamed

_FAN_IN = 8


class Chunk(NamedTuple):
    window: Window
    #: `open` builds the chunk from the values of these keys of the graph.
    keys: tuple[Any, ...]
    open: Callable[..., Readable]


class _OnBackend:
    """A function whose arrays are unpickled under their backend's settings.

    A new worker process has JAX's 64-bit mode off, and would round them otherwise.
    """

    def __init__(self, backend: str, function: Callable[..., Any]) -> None:
        self._backend, self._function = backend, function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._backend, cloudpickle.dumps(self._function))


def _unpickled(backend: str, function: bytes) -> _OnBackend:
    with use(backend):
        return _OnBackend(backend, pickle.loads(function))


class DaskStreamed(Streamed):
    """Runs on whichever scheduler the caller has configured."""

    def __init__(
        self,
        source: Readable,
        reader: Reader,
        verbose: bool,
        device: Array,
        graph: HighLevelGraph,
        chunks: list[Chunk],
    ) -> None:
        super().__init__(source, reader, verbose, device)
        chunks = [c._replace(open=_OnBackend(reader.backend, c.open)) for c in chunks]
        self._graph, self._chunks = graph, chunks
        if _active_client():
            # An opener contains its chunk's part of the mask, which should be sent to
            # the workers only once.
            tasks = [(partial(_identity, chunk.open),) for chunk in chunks]
            keys, sent = _persisted(as_layer({}), tasks)
            self._graph = HighLevelGraph.merge(graph, sent)
            pairs = zip(keys, chunks)
            self._chunks = [Chunk(c.window, (k, *c.keys), call) for k, c in pairs]

    def keep(self, job: Callable[..., Any]) -> None:
        """Persist `job`'s result for each chunk, and use those in all later passes."""
        job = _OnBackend(self.reader.backend, partial(_kept, self.reader.backend, job))
        tasks = [
            (partial(_visit, chunk.open, chunk.window), job, *chunk.keys)
            for chunk in self._chunks
        ]
        keys, self._graph = _persisted(self._graph, tasks)
        pairs = zip(keys, self._chunks)
        self._chunks = [Chunk(chunk.window, (key,), call) for key, chunk in pairs]

    def _pass(self, kernel: Kernel, label: str, first: Array) -> Totals:
        totals, job = Totals(first), partial(_summed, self.reader, kernel)
        totals.merge(self._run(job, self._chunks, label))
        return totals

    def finds_missing(self) -> bool:
        # Incomplete data usually has missing entries in every chunk, so check the first
        # chunk before reading the others.
        job = partial(_finds_missing, self.reader)
        batches = filter(None, (self._chunks[:1], self._chunks[1:]))
        return any(self._run(job, part, "survey").results()[0] for part in batches)

    def _run(
        self, job: Callable[..., Totals], chunks: list[Chunk], label: str
    ) -> Totals:
        try:
            return self._compute(self._task(job, chunks), f"pass: {label}")
        except Exception as error:
            window = None if hasattr(error, "from_visit") else self._unreadable(chunks)
            if window is None:
                raise
            message = f"Reading tensor{describe(window)} failed: {error!r}"
            raise OSError(message) from error

    def _task(self, job: Callable[..., Totals], chunks: list[Chunk]) -> Delayed:
        """One layer for all tasks: Dask's cost grows with the square of the layers."""
        name = f"pass-{uuid.uuid4().hex}"
        # One node holds the factors, so they travel once per worker, not per chunk.
        job = _OnBackend(self.reader.backend, job)
        graph: dict[Any, Any] = {name: (partial(_identity, job),)}
        keys = [(name, 0, index) for index in range(len(chunks))]
        for key, chunk in zip(keys, chunks):
            graph[key] = (partial(_visit, chunk.open, chunk.window), name, *chunk.keys)
        while len(keys) > 1:
            groups = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
            keys = [(name, keys[0][1] + 1, index) for index in range(len(groups))]
            graph.update((key, (_merge, *group)) for key, group in zip(keys, groups))
        return Delayed(keys[0], _on_top(self._graph, name, graph), layer=name)

    def _compute(self, task: Delayed, label: str) -> Totals:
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

    def _unreadable(self, suspects: list[Chunk]) -> Window | None:
        """Find a chunk that fails by bisection, since Dask's errors do not name it."""
        while len(suspects) > 1:
            half = len(suspects) // 2
            first, second = suspects[:half], suspects[half:]
            suspects = second if self._readable(first) else first
        return None if self._readable(suspects) else suspects[0].window

    def _readable(self, chunks: list[Chunk]) -> bool:
        try:
            self._task(_discard, chunks).compute()
        except Exception:
            return False
        return True


def as_layer(tasks: dict[Any, Any]) -> HighLevelGraph:
    return _on_top(HighLevelGraph({}, {}), f"chunks-{uuid.uuid4().hex}", tasks)


def _on_top(graph: HighLevelGraph, name: str, tasks: dict[Any, Any]) -> HighLevelGraph:
    """Add a layer. Merging it with the others would lose their annotations."""
    needs = {**graph.dependencies, name: set(graph.layers)}
    return HighLevelGraph({**graph.layers, name: tasks}, needs)


def _persisted(
    graph: HighLevelGraph, tasks: list[tuple]
) -> tuple[list[Any], HighLevelGraph]:
    """Run `tasks`. Return their keys, and a graph in which the workers hold those."""
    name = f"kept-{uuid.uuid4().hex}"
    keys = [(name, index) for index in range(len(tasks))]
    # The tasks are wrapped in an array only because its `persist` submits the whole
    # graph at once.
    graph = _on_top(graph, name, dict(zip(keys, tasks)))
    whole = dask.array.Array(graph, name, ((1,) * len(keys),), dtype=object)
    return keys, as_layer(dict(whole.persist(optimize_graph=False).dask))


def _kept(backend: str, job: Callable[..., Any], *arguments: Any) -> _OnBackend:
    return _OnBackend(backend, partial(_identity, job(*arguments)))


def _identity(value: Any) -> Any:
    return value


def _visit(
    opener: Callable[..., Readable],
    window: Window,
    job: Callable[..., Totals],
    *parts: Any,
) -> Totals:
    try:
        return job(opener(*parts), [part.start for part in window])
    except Exception as error:
        # The chunk was read, and the error already says where it arose.
        vars(error)["from_visit"] = True
        raise


def _summed(
    reader: Reader, kernel: Kernel, part: Readable, origin: Sequence[int]
) -> Totals:
    return reader.visit(kernel, part, origin).on_host()


def _finds_missing(reader: Reader, part: Readable, origin: Sequence[int]) -> Totals:
    totals = Totals()
    totals.add([(reader.finds_missing(part), ())])
    return totals


def _discard(part: Readable, origin: Sequence[int]) -> Totals:
    return Totals()


def _merge(*parts: Totals) -> Totals:
    # A new object: Dask may run this again on the same inputs after losing a worker.
    totals = Totals()
    for part in parts:
        totals.merge(part)
    return totals


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None
