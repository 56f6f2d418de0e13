"""Variables of netCDF4."""

import sys
import threading
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..._model.labels import Label
from ..._operands.blocks import Window, whole
from .base import Container, View

_LOCK = threading.Lock()


def open_variable(variable: Any, name: str) -> Container:
    return NetCDFVariable(variable, name, tuple(map(_label, variable.get_dims())))


def _label(dim: Any) -> Label:
    coordinate = dim.group().variables.get(dim.name)
    units = str(getattr(coordinate, "units", ""))
    # Times are stored as offsets, which do not compare with dates or each other.
    if getattr(coordinate, "dimensions", ()) != (dim.name,) or " since " in units:
        return Label(dim.name, None, {})
    return Label(dim.name, np.asarray(coordinate[:]), {"units": units} if units else {})


class _LocalView(View):
    """One whose file is open in this process alone, so that it travels as entries."""

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asanyarray, (self[whole(self.shape)],)


class NetCDFVariable(Container):
    @property
    def may_hide(self) -> bool:
        return bool(self.array.mask)

    @property
    def order(self) -> tuple[int, ...]:
        # Its attributes are the file's, so one called "order" says nothing of this.
        return tuple(range(len(self.shape)))

    def part(self, window: Window) -> Container:
        return Container(_LocalView(self, window), self.name)

    def _chunks(self) -> object:
        return self.array.chunking()

    def _fetch(self, window: Window) -> Any:
        # The library is not thread-safe, and Dask reads a mask from many threads.
        # Other threads may be reading the tensor through xarray, under its own lock.
        theirs = sys.modules.get("xarray.backends.netCDF4_")
        with _LOCK, getattr(theirs, "NETCDF4_PYTHON_LOCK", nullcontext()):
            return super()._fetch(window)
