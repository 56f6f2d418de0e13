"""Tensors of pyttb."""

from typing import Any

from ..._backend import Entries
from .base import Container
from .sparse import open_entries
from .strided import Strided


def open_dense(tensor: Any, name: str) -> Container:
    return Strided(tensor.data, name)


def open_sparse(tensor: Any, name: str) -> Container:
    coords = list(tensor.subs.reshape(-1, len(tensor.shape)).T)
    return open_entries(Entries(coords, tensor.vals.reshape(-1)), tensor.shape, name)
