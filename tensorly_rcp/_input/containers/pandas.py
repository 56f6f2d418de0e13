"""Frames and series of pandas."""

from typing import Any

import numpy as np

from ..._model.labels import Label
from ..._warnings import warn
from .base import Container, is_a
from .strided import Strided


def open_table(table: Any, name: str) -> Container:
    """Its axes have no names, and <NA> marks a missing entry."""
    labels = tuple(Label(None, axis, {}) for axis in table.axes)
    values = table.to_numpy()
    kinds = table.dtypes if table.ndim == 2 else [table.dtype]
    plain = [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    if plain and all(isinstance(k, np.dtype) and k.kind in "biufc" for k in plain):
        nullable = np.array([not isinstance(kind, np.dtype) for kind in kinds])
        missing = table.isna().to_numpy() & nullable
        if missing.any():
            values = np.ma.array(np.where(missing, 0, values), mask=missing)
        values = values.astype(np.result_type(*set(plain)), copy=False)
    return Strided(values, name, labels)


def check_not_long(value: Any) -> None:
    """Refuse or warn of a long-format table, whose modes are levels of its index."""
    if not is_a(value, "pandas", "DataFrame", "Series") or value.index.nlevels == 1:
        return
    recipe = (
        "To make a mode of each level of its MultiIndex, pass "
        "x = xarray.DataArray.from_series(series, sparse=True), with mask=x.notnull() "
        "if absent cells are missing, or x.fillna(0) if they are zeros."
    )
    if value.ndim == 1:
        raise ValueError(f"tensor is a Series, and so has only one mode. {recipe}")
    if value.shape[1] == 1:
        warn(f"tensor is fitted as a matrix of one column. {recipe}")
