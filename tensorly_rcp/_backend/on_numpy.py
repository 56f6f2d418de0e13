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


def take_rows(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
    # Several times quicker than indexing, and "clip" spares the check of each index.
    return matrix.take(index, axis=0, mode="clip")


def sparse_product(
    values: Array, rows: Array, columns: Array, dense: Array, count: int
) -> np.ndarray:
    from scipy.sparse import coo_array

    values = np.ones(len(rows)) if values is None else values
    columns = np.arange(len(rows), dtype=rows.dtype) if columns is None else columns
    matrix = coo_array((values, (rows, columns)), shape=(count, len(dense)))
    # SciPy drops axes of length one from some of its products.
    return np.reshape(matrix @ dense, (count, dense.shape[1]))
