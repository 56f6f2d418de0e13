"""Take a Dask tensor and its mask apart into one graph and a list of chunks."""

import contextlib
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from ..._operands.blocks import Window
from ..._operands.streamed.cluster import Chunk
from ..containers import open_container
from ..masks import Mask, Observations


def split(data: Observations, keep: bool) -> tuple[dict[Any, Any], list[Chunk]]:
    """If they should `keep` them, the scheduler's workers hold on to the chunks."""
    tensor, mask = data.tensor.array, data.mask
    arrays, modes = [tensor], [tuple(range(tensor.ndim))]
    if mask is not None and mask.container.in_tasks:
        arrays.append(_chunked_alike(mask, tensor.chunks))
        modes.append(mask.modes)
    if keep:
        # A chunk that cannot be read fails again in the first pass, which names it.
        with contextlib.suppress(Exception):
            arrays = list(dask.persist(*arrays))
    keys = [list(flatten(array.__dask_keys__())) for array in arrays]
    edges = [np.cumsum((0, *lengths)).tolist() for lengths in tensor.chunks]
    chunks = []
    needs: tuple[Any, ...]
    for key in keys[0]:
        index = key[1:]
        window = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index))
        if len(arrays) == 1:
            needs, opener = (key,), partial(_beside, data.dtype, _part(mask, window))
        else:
            place = [index[m] * (n > 1) for m, n in zip(modes[1], arrays[1].shape)]
            needs = (key, (keys[1][0][0], *place))
            subset = mask and mask.subset and mask.subset.part(window)
            opener = partial(_paired, data.dtype, modes[1], subset)
        chunks.append(Chunk(window, needs, opener))
    return _joint_graph(arrays, list(flatten(keys))), chunks


def _chunked_alike(mask: Mask, chunks: tuple[tuple[int, ...], ...]) -> Any:
    array = mask.container.array
    wanted = tuple(
        chunks[m] if n > 1 else (1,) for m, n in zip(mask.modes, array.shape)
    )
    return array if array.chunks == wanted else array.rechunk(wanted)


def _joint_graph(arrays: list[Any], keys: list[Any]) -> dict[Any, Any]:
    """Optimized apart, a mask made from the tensor would read each chunk again."""
    graphs = [array.__dask_graph__() for array in arrays]
    if not all(isinstance(graph, HighLevelGraph) for graph in graphs):
        return {key: task for graph in graphs for key, task in graph.items()}
    merged = HighLevelGraph.merge(*graphs)
    joint = dict(arrays[0].__dask_optimize__(merged, keys))
    # The optimizer drops the chunks that a cluster already holds.
    return joint | {key: merged[key] for key in keys if key not in joint}


def _part(mask: Mask | None, window: Window) -> Mask | None:
    return None if mask is None else mask.part(window)


def _beside(dtype: str, mask: Mask | None, tensor: Any) -> Observations:
    return Observations(open_container(tensor, "tensor"), mask, dtype)


def _paired(
    dtype: str, modes: tuple[int, ...], subset: Any, tensor: Any, mask: Any
) -> Observations:
    return _beside(dtype, Mask(open_container(mask, "mask"), modes, subset), tensor)
