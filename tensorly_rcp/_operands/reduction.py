"""The multilinear product X ×₁ M₁ ⋯ ×ₙ Mₙ of any complete operand, as a dense array."""

import math
from collections.abc import Sequence
from functools import partial

import tensorly as tl

from .._backend import Array, compiled
from .._linalg import Factors, constant, khatri_rao
from .base import Operand
from .blocks import Blocked, Partials, Window
from .dense.compressed import Compressed, core_window
from .dense.tensor import Dense
from .residual import Residual
from .sparse.tensor import Sparse

Matrices = Sequence[Array | None]

_HARDLY_SHORTER = 2


def reduced(data: Operand, matrices: Matrices) -> Array:
    """The mode products, in double precision. None leaves a mode as it is."""
    if isinstance(data, Compressed):
        pairs = zip(matrices, data.bases)
        joined = [m if q is None else q if m is None else m @ q for m, q in pairs]
        return _of_dense(data.core, joined)
    if isinstance(data, Residual):
        return _minus_model(reduced(data.whole, matrices), data.components, matrices)
    if isinstance(data, Sparse):
        return _of_sparse(data, matrices)
    assert isinstance(data, Blocked)
    (entries,) = data.sum_blocks(partial(_partials, matrices), "project")
    return constant(entries, data.like)


def _of_sparse(data: Sparse, matrices: Matrices) -> Array:
    """Modes that hardly get shorter are multiplied last, on a dense array if it fits.

    The sparse product loops over all indices of the result but two, which is very slow
    with many modes.
    """
    first: list[Array] = list(matrices)
    last: list[Array] = [None] * len(matrices)
    size: float = math.prod(
        n if m is None else len(m) for n, m in zip(data.shape, matrices)
    )
    for mode, matrix in enumerate(matrices):
        growth = math.inf if matrix is None else data.shape[mode] / len(matrix)
        if growth <= _HARDLY_SHORTER and size * growth <= data.room.spare / 3:
            first[mode], last[mode], size = None, matrix, size * growth
    partial_result = data.reduced(first)
    if all(matrix is None for matrix in last):
        return partial_result
    return _of_dense(Dense.of(partial_result), last)


@compiled()
def _minus_model(whole: Array, model: Factors, matrices: Matrices) -> Array:
    components = [f if m is None else f @ m.T for f, m in zip(model, matrices)]
    return whole - tl.reshape(components[0].T @ khatri_rao(components[1:]), whole.shape)


@compiled()
def _of_dense(tensor: Dense, matrices: Matrices) -> Array:
    return tensor.in_double().multiply_all(matrices).tensor()


def _partials(matrices: Matrices, block: Operand, window: Window) -> Partials:
    own = [None if m is None else m[:, part] for m, part in zip(matrices, window)]
    offset = tuple(part.start for part in core_window(tuple(matrices), window))
    small = _of_dense(block, own) if isinstance(block, Dense) else reduced(block, own)
    return [(small, offset)]
