"""What is particular to torch."""

import warnings

import numpy as np
import torch

from .active import Array
from .on_numpy import short_rows


def adopt(array: Array, like: Array) -> Array:
    if not isinstance(array, np.ndarray):
        array = array.detach().resolve_conj()
    elif min(array.strides, default=0) < 0:
        array = torch.from_numpy(array.copy())
    elif array.flags.writeable:
        array = torch.from_numpy(array)
    else:
        with warnings.catch_warnings():
            # torch warns of read-only memory, to which nothing here writes.
            warnings.simplefilter("ignore", UserWarning)
            array = torch.from_numpy(array)
    return array if like is None else array.to(like.device)


def squared_norm(array: Array) -> Array:
    flat = (torch.view_as_real(array) if array.is_complex() else array).reshape(-1)
    if flat.dtype == torch.float64:
        return flat @ flat
    rows, rest = short_rows(flat)
    norms = torch.linalg.vector_norm(rows, dim=1).double()
    return norms @ norms + rest.double() @ rest.double()
