"""Nested lists, of numbers or of any containers."""

from typing import Any

import numpy as np

from ..._backend import to_host
from ..._operands.blocks import whole
from .base import Container, Opener
from .strided import Strided

_SCALAR = (int, float, complex, np.generic)


def open_nested(value: Any, name: str, open_item: Opener) -> Container:
    try:
        return Strided(_stacked(value, name, open_item), name)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be an array, or nested lists of equal lengths ({error}). For "
            "matrices with different numbers of rows, use randomized_parafac2."
        ) from error


def _stacked(value: Any, name: str, open_item: Opener) -> np.ndarray:
    """Stack nested lists. Unlike `np.array`, keep the masks of masked items."""
    nested = isinstance(value, list | tuple)
    if not nested or all(issubclass(k, _SCALAR) for k in set(map(type, value))):
        return np.asanyarray(value)
    items = [_loaded(open_item(item, name)) for item in value]
    return (np.ma.stack if any(map(np.ma.is_masked, items)) else np.stack)(items)


def _loaded(container: Container) -> np.ndarray:
    values, missing = container.read(whole(container.shape))
    return to_host(values) if missing is None else np.ma.array(values, mask=missing)
