"""Sparse arrays and matrices of SciPy."""

from typing import Any

from ..._backend import Entries
from .base import Container
from .sparse import open_entries


def open_array(array: Any, name: str) -> Container:
    listed = array.tocoo()
    return open_entries(Entries(list(listed.coords), listed.data), array.shape, name)
