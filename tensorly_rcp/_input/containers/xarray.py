"""The arrays of xarray, which put labels around those of other libraries."""

from dataclasses import replace
from typing import Any

from ..._model.labels import Label
from .base import Container, Opener


def open_array(array: Any, name: str, open_data: Opener) -> Container:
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
    return replace(open_data(variable.data, name), labels=labels)


class UnloadedVariable(Container):
    """An xarray variable in a file, without Dask. It marks its gaps with NaN."""

    reorders, may_hide = True, False

    def _chunks(self) -> object:
        # Only this entry goes by name, and so still holds after a transposition.
        named = self.array.encoding.get("preferred_chunks")
        if named:
            return [named.get(dim, 1) for dim in self.array.dims]
        return self.array.encoding.get("chunksizes", self.array.encoding.get("chunks"))
