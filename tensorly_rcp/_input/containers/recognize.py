"""Choose the adapter for whatever was passed as an array."""

from typing import Any

import numpy as np

from ..._backend import native_backend, reshapable, to_host
from ..._model.labels import Label, Labels
from ..._operands.blocks import whole
from .base import Container, DaskArray, NetCDFVariable, Strided, UnloadedVariable, is_a
from .sparse import open_sparse

_SCALAR = (int, float, complex, np.generic)


def open_container(value: Any, name: str, labels: Labels | None = None) -> Container:
    """`name` is that of the argument, and `labels` those of a wrapper around it."""
    if is_a(value, "xarray", "DataArray", "Variable"):
        return _from_xarray(value, name)
    if is_a(value, "pandas", "DataFrame", "Series"):
        return _from_pandas(value, name)
    if is_a(value, "netCDF4", "Variable"):
        return NetCDFVariable(value, name, _netcdf_labels(value))
    if is_a(value, "pyttb", "tensor"):
        return Strided(value.data, name)
    if native_backend(value) and hasattr(value, "get_mask"):
        raise TypeError(f"{name} is a MaskedTensor; use its get_data() and get_mask().")
    if sparse := open_sparse(value, name, labels):
        return sparse
    if hasattr(value, "todense"):
        raise TypeError(f"{name} is of an unknown sparse kind; give a SciPy coo_array.")
    if isinstance(value, np.ndarray) or native_backend(value):
        return Strided(reshapable(value), name, labels)
    if is_a(value, "dask.array", "Array"):
        if np.isnan(value.shape).any():
            raise ValueError(f"{name}'s shape is unknown; call compute_chunk_sizes().")
        return DaskArray(value, name, labels)
    if all(hasattr(value, part) for part in ("shape", "dtype", "__getitem__")):
        return Container(value, name, labels)
    try:
        return Strided(_stacked(value, name), name)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be an array, or nested lists of equal lengths ({error})."
        ) from error


def _stacked(value: Any, name: str) -> np.ndarray:
    """Make one array of nested lists. Unlike NumPy, keep the gaps of their items."""
    nested = isinstance(value, list | tuple)
    if not nested or all(issubclass(k, _SCALAR) for k in set(map(type, value))):
        return np.asanyarray(value)
    items = [_loaded(open_container(item, name)) for item in value]
    return (np.ma.stack if any(map(np.ma.is_masked, items)) else np.stack)(items)


def _loaded(container: Container) -> np.ndarray:
    values, hidden = container.read(whole(container.shape))
    return to_host(values) if hidden is None else np.ma.array(values, mask=hidden)


def _from_xarray(array: Any, name: str) -> Container:
    coords = getattr(array, "coords", {})
    labels = tuple(
        Label(dim, coords[dim].to_numpy().copy(), dict(coords[dim].attrs))
        if dim in coords and coords[dim].dims == (dim,)
        else Label(dim, None, {})
        for dim in array.dims
    )
    variable = getattr(array, "variable", array)
    # xarray counts a sparse array among those that are not in memory.
    held = hasattr(getattr(variable, "_data", None), "todense")
    if variable.chunks is None and not (held or getattr(variable, "_in_memory", True)):
        return UnloadedVariable(variable, name, labels)
    return open_container(variable.data, name, labels)


def _from_pandas(table: Any, name: str) -> Container:
    """Its axes have no names, and <NA> marks a hidden entry."""
    labels = tuple(Label(None, _pandas_coordinate(axis), {}) for axis in table.axes)
    values = table.to_numpy()
    kinds = table.dtypes if table.ndim == 2 else [table.dtype]
    plain = [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    if plain and all(isinstance(k, np.dtype) and k.kind in "biufc" for k in plain):
        nullable = np.array([not isinstance(kind, np.dtype) for kind in kinds])
        hidden = table.isna().to_numpy() & nullable
        if hidden.any():
            values = np.ma.array(np.where(hidden, 0, values), mask=hidden)
        values = values.astype(np.result_type(*set(plain)), copy=False)
    return Strided(values, name, labels)


def _pandas_coordinate(axis: Any) -> np.ndarray | None:
    counts = is_a(axis, "pandas", "RangeIndex") and (axis.start, axis.step) == (0, 1)
    return None if counts else axis.to_numpy()


def _netcdf_labels(variable: Any) -> Labels:
    labels = []
    for dim in variable.get_dims():
        coordinate = dim.group().variables.get(dim.name)
        units = str(getattr(coordinate, "units", ""))
        # Times are stored as offsets, which do not compare with dates or each other.
        if getattr(coordinate, "dimensions", ()) != (dim.name,) or " since " in units:
            labels.append(Label(dim.name, None, {}))
        else:
            attrs = {"units": units} if units else {}
            labels.append(Label(dim.name, np.asarray(coordinate[:]), attrs))
    return tuple(labels)
