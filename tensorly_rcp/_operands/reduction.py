"""Shorten the modes of any complete tensor, down to a dense one that is small."""

from collections.abc import Sequence
from functools import partial

import tensorly as tl

from .._backend import Array, compiled
from .._linalg import Factors, constant, khatri_rao
from .base import Operand
from .blocks import Blocked, Shares, Window
from .dense.compressed import Compressed, core_window
from .dense.tensor import Dense
from .remainder import Remainder
from .sparse.tensor import Sparse

Matrices = Sequence[Array | None]


def reduced(data: Operand, matrices: Matrices) -> Array:
    """The mode products, in double precision. None leaves a mode as it is."""
    if isinstance(data, Compressed):
        pairs = zip(matrices, data.bases)
        joined = [m if q is None else q if m is None else m @ q for m, q in pairs]
        return _of_dense(data.core, joined)
    if isinstance(data, Remainder):
        return _less_model(reduced(data.whole, matrices), data.terms, matrices)
    if isinstance(data, Sparse):
        return data.reduced(matrices)
    assert isinstance(data, Blocked)
    (entries,) = data.sum_blocks(partial(_shares, matrices), "project")
    return constant(entries, data.like)


@compiled()
def _less_model(whole: Array, model: Factors, matrices: Matrices) -> Array:
    terms = [f if m is None else f @ m.T for f, m in zip(model, matrices)]
    return whole - tl.reshape(terms[0].T @ khatri_rao(terms[1:]), whole.shape)


@compiled()
def _of_dense(tensor: Dense, matrices: Matrices) -> Array:
    return tensor.doubled().multiply_all(matrices).tensor()


def _shares(matrices: Matrices, block: Operand, window: Window) -> Shares:
    own = [None if m is None else m[:, part] for m, part in zip(matrices, window)]
    offset = tuple(part.start for part in core_window(tuple(matrices), window))
    small = _of_dense(block, own) if isinstance(block, Dense) else reduced(block, own)
    return [(small, offset)]
