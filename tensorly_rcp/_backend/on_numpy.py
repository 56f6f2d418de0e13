"""What is particular to NumPy."""

from contextlib import nullcontext

import numpy as np

from .active import Array

# A float32 sum of this many squares keeps nearly all of its digits.
_SHORT_SUM = 2048

#: NumPy has no setting that changes a product.
own_settings = nullcontext


def short_rows(flat: Array) -> tuple[Array, Array]:
    end = len(flat) - len(flat) % _SHORT_SUM
    return flat[:end].reshape(end // _SHORT_SUM, _SHORT_SUM), flat[end:]


@np.errstate(all="ignore")
def squared_norm(array: np.ndarray) -> float:
    flat = array.reshape(-1).view(array.real.dtype)
    if flat.dtype == np.float64:
        return float(flat @ flat)
    rows, rest = short_rows(flat)
    return float(np.vecdot(rows, rows).sum(dtype=np.float64)) + float(rest @ rest)
