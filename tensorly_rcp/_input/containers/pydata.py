"""Arrays of the package `sparse`."""

from typing import Any

from ..._backend import Entries
from .base import Container
from .sparse import open_entries


def open_array(array: Any, name: str) -> Container:
    if array.fill_value != 0:
        raise ValueError(
            f"{name} has the fill value {array.fill_value}, but absent entries "
            "must be zeros. If entries are missing, list the observed ones in a "
            "sparse mask; if none is, pass no mask."
        )
    listed = array.asformat("coo")
    return open_entries(Entries(list(listed.coords), listed.data), array.shape, name)
