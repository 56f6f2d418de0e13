"""Check the caller's slices and mask, and read them one slice at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backend import (
    Array,
    Placement,
    backend_for,
    dtype_name,
    native_backend,
    to_host,
    use,
)
from .._input.alignment import same_coordinate
from .._input.budget import DEFAULT_BUDGET
from .._input.containers import open_container
from .._input.containers.base import Container
from .._input.conversion import working_dtype
from .._input.masks import Observations
from .._input.masks.given import GivenMask
from .._model.labels import Label, Labels, coordinate
from .._operands.blocks import whole
from .._operands.observed.dense import Masked
from .matrices import Matrix

_KINDS = "a list of matrices with the same columns, or a three-way array"


@dataclass(frozen=True)
class Input:
    """The caller's slices and mask, checked but not yet read."""

    #: The argument that the slices were passed as.
    name: str
    #: One three-way array, or one matrix for each slice.
    parts: list[Observations]
    shapes: list[tuple[int, ...]]
    backend: str
    placement: Placement
    #: The type of the results.
    dtype: str
    labels: Labels | None

    @property
    def in_memory(self) -> bool:
        return all(p.tensor.in_memory or _is_listed(p.tensor) for p in self.parts)

    def __iter__(self) -> Iterator[Matrix]:
        for part in self.parts:
            if _is_listed(part.tensor):
                yield from _sparse(part.tensor)
                continue
            for window in _windows(part.tensor):
                with use(self.backend):
                    matrices = _dense(part, window)
                yield from matrices


def open_slices(slices: Any, mask: Any, name: str = "slices") -> Input:
    """Make every check that does not require reading the slices."""
    tensors = _opened(slices, name)
    shapes = [
        each.shape[-2:] for each in tensors for _ in range(math.prod(each.shape[:-2]))
    ]
    if not shapes:
        raise ValueError(f"{name} is empty; give {_KINDS}.")
    for index, (_, columns) in enumerate(shapes):
        if columns != shapes[0][1]:
            raise ValueError(
                f"{name}[{index}] has {columns} columns, but {name}[0] has "
                f"{shapes[0][1]}; only the rows may differ. If yours differ in their "
                "columns, transpose each."
            )
    labels = _labels(tensors)
    native = next((t for t in tensors if native_backend(t.array)), tensors[0])
    backend = backend_for(native.array)
    placement = Placement.of(backend, None if backend == "numpy" else native.like)
    dtypes = list(map(_dtype, tensors))
    parts = [
        Observations(tensor, masks, dtype, placement.like)
        for tensor, masks, dtype in zip(tensors, _masks(mask, tensors), dtypes)
    ]
    dtype = placement.dtype(np.result_type(*set(dtypes)).name)
    return Input(name, parts, shapes, backend, placement, dtype, labels)


def _is_list(value: Any) -> bool:
    """Whether it is a sequence of slices, such as NumPy's array of ragged objects."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _opened(slices: Any, name: str) -> list[Container]:
    if _is_list(slices):
        tensors = [open_container(x, f"{name}[{k}]") for k, x in enumerate(slices)]
    elif hasattr(slices, "shape") and not hasattr(slices, "factors"):
        tensors = [open_container(slices, name)]
    else:
        hint = f" list({name}.values())," if isinstance(slices, dict) else ""
        raise TypeError(f"{name} is a {type(slices).__name__}; give{hint} {_KINDS}.")
    for tensor in tensors:
        if len(tensor.shape) != (2 if _is_list(slices) else 3):
            raise ValueError(
                f"{tensor.name} has shape {tensor.shape}; {name} must be {_KINDS}."
            )
    return tensors


def _dtype(tensor: Container) -> str:
    dtype = working_dtype(tensor.array, tensor.name)
    if dtype.startswith("complex"):
        raise TypeError(f"{tensor.name} is complex; PARAFAC2 needs real data.")
    return dtype


def _masks(mask: Any, tensors: list[Container]) -> list[tuple[GivenMask, ...]]:
    """Each tensor's mask, if there is one."""
    if mask is None:
        return [()] * len(tensors)
    for tensor in filter(_is_listed, tensors):
        raise ValueError(
            f"{tensor.name} is sparse, and mask would make it dense; remove mask, so "
            "that unstored entries are zeros, or give dense slices."
        )
    if len(tensors[0].shape) == 3 or not (_is_list(mask) or np.ndim(mask) == 3):
        return [(GivenMask.open(mask, "mask", tensor),) for tensor in tensors]
    if len(mask) != len(tensors):
        raise ValueError(
            f"mask has {len(mask)} items; give one for each of the {len(tensors)} "
            "slices, with None for a complete one."
        )
    return [
        () if mask[k] is None else (GivenMask.open(mask[k], f"mask[{k}]", tensor),)
        for k, tensor in enumerate(tensors)
    ]


def _labels(tensors: list[Container]) -> Labels | None:
    labelled = [tensor for tensor in tensors if tensor.labels]
    if not labelled or len(labelled[0].shape) == 3:
        return tensors[0].labels
    pairs = [(t.name, t.labels[1]) for t in labelled if t.labels]
    known = [(name, label) for name, label in pairs if label.values is not None]
    first, (title, values, attrs) = (known or pairs)[0]
    for name, label in known:
        if not same_coordinate(label.values, values):
            raise ValueError(
                f"{name} and {first} differ in their column labels; select the same "
                "columns in the same order, or pass the slices without labels."
            )
    if title is None and values is not None:
        # These are the columns of a DataFrame.
        title, values = values.name, coordinate(values)
    columns = Label("column" if title is None else title, values, attrs)
    return Label("slice", None, {}), Label("row", None, {}), columns


def _is_listed(tensor: Container) -> bool:
    """Whether it is a list of entries in memory, and zero elsewhere."""
    return tensor.is_sparse and not tensor.in_tasks and tensor.fill == 0


def _sparse(tensor: Container) -> Iterator[Matrix]:
    (*slices, rows, columns), values = tensor.distinct()
    *count, length, width = tensor.shape
    rows = rows + length * slices[0].astype(np.int64) if slices else rows
    shape = math.prod(count) * length, width
    stacked = csr_array((values.astype(float, copy=False), (rows, columns)), shape)
    if not slices:
        yield Matrix(stacked)
    for index in range(count[0] if slices else 0):
        yield Matrix(stacked[index * length : (index + 1) * length])


def _windows(tensor: Container) -> list[tuple[slice, ...]]:
    """Slices that share a chunk are read together, as far as they fit the memory."""
    window = whole(tensor.shape)
    if len(window) == 2:
        return [window]
    count, size = tensor.shape[0], 32 * math.prod(tensor.shape[1:])
    step = min((tensor.chunks or [1])[0], DEFAULT_BUDGET // (size or 1) or 1)
    starts = range(0, count, step)
    return [(slice(start, min(start + step, count)), *window[1:]) for start in starts]


def _dense(part: Observations, window: tuple[slice, ...]) -> list[Matrix]:
    block = part.read(window, tuple(range(len(window))))
    arrays: list[Array] = [block.values.array]
    if isinstance(block, Masked):
        arrays.append(block.weights.array)
        if dtype_name(arrays[1]) != "bool":
            weights = to_host(arrays[1])
            raise ValueError(
                f"mask holds {weights[weights != (weights > 0)][0]}, but PARAFAC2 "
                "takes no weights; give True or False. To weight whole slices or "
                "columns, scale the data."
            )
    if len(window) == 2:
        return [Matrix(*arrays)]
    return [Matrix(*(a[k] for a in arrays)) for k in range(len(arrays[0]))]
