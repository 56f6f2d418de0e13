"""The paper's error bound and compression ratio."""

import math
from collections.abc import Sequence
from typing import Any

import tensorly as tl

from . import _backend
from ._input.arguments import checks as check
from ._input.conversion import to_block
from ._input.source import open_source
from ._operands.scaling import in_safe_range


def error_bound(tensor: Any, rank: int, n_oversamples: int) -> float:
    """Bound the expected error of compression (Theorem 1 of Erichson et al.).

    With k = `rank` and p = `n_oversamples`, the bound is ``sqrt(1 + k / (p - 1))``
    times the root of the sum, over all modes, of the unfolding's squared singular
    values after the k-th. It holds for Gaussian sketches without power iterations,
    and bounds the mean over sketches, not each draw.

    Parameters
    ----------
    tensor : array-like
        Dense, real data in memory: every unfolding's singular values are computed.
    rank : int
        The target rank, at least 2.
    n_oversamples : int
        The oversampling of every mode, at least 2.

    Returns
    -------
    float
        An absolute Frobenius norm. Divide by the tensor's norm to compare it with
        ``compress(...).error``.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_rcp import error_bound
    >>> round(error_bound(np.diag([5.0, 4.0, 3.0]), 2, 3), 6)
    6.0
    """
    source = open_source(tensor)
    rank = check.count(rank, "rank", 2)
    n_oversamples = check.count(n_oversamples, "n_oversamples", 2)
    if source.tensor.is_sparse:
        raise TypeError("tensor is sparse; convert it to a dense array first.")
    if source.budget is not None:
        raise TypeError("tensor must be in memory; pass np.array(tensor).")
    if source.dtype.startswith("complex") or source.may_have_missing:
        raise ValueError(
            "tensor must be real and fully observed for the bound to hold."
        )
    with _backend.use(source.backend):
        like = source.placement.like
        block = to_block(source.tensor.array, None, "float64", like=like)
        data = in_safe_range(block).values
        tail = 0.0
        for mode in range(len(data.shape)):
            values = tl.svd(data.unfold(mode), full_matrices=False)[1]
            tail += float(tl.sum(values[rank:] ** 2))
    return data.scale * math.sqrt((1 + rank / (n_oversamples - 1)) * tail)


def compression_ratio(shape: Sequence[int], rank: int) -> float:
    """The number of entries in a tensor over the number in its CP model.

    Parameters
    ----------
    shape : tuple of int
        The tensor's shape.
    rank : int
        The number of components, each with one weight and one vector per mode.

    Returns
    -------
    float

    Examples
    --------
    >>> from tensorly_rcp import compression_ratio
    >>> round(compression_ratio((100, 100, 100), 4), 2)
    830.56
    """
    shape = check.shape(shape)
    return math.prod(shape) / (check.count(rank, "rank", 1) * (sum(shape) + 1))
