"""Arrays of the package `sparse`."""

from dataclasses import replace
from typing import Any

from ..._backend import Entries
from .base import Container
from .sparse import open_entries


def open_array(array: Any, name: str) -> Container:
    listed = array.asformat("coo")
    opened = open_entries(Entries(list(listed.coords), listed.data), array.shape, name)
    return replace(opened, fill=array.fill_value)
