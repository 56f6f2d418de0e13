"""Hierarchical ALS: block coordinate descent that keeps every entry non-negative."""

import numpy as np
import tensorly as tl

from .._backend import Array, compiled, repeat
from .._linalg import constant, times


@compiled()
def update(gram: Array, descent: Array, factor: Array, stride: float) -> Array:
    """`stride` is ignored, since a longer step could leave the feasible set."""
    identity = constant(np.eye(len(factor)), factor)
    diagonal = tl.sum(gram * identity, axis=-1)
    coupling = gram / diagonal[..., None] - identity
    scales = tl.reshape(diagonal, (-1, len(factor))).T
    target = factor + descent / scales + times(coupling, factor)
    zero = tl.zeros_like(target[0])

    def update_term(term: int, rows: Array) -> Array:
        if gram.ndim == 2:
            others = coupling[term] @ rows
        else:
            others = tl.einsum("ir,ri->i", coupling[:, term], rows)
        return tl.index_update(rows, term, tl.maximum(target[term] - others, zero))

    return repeat(len(factor), update_term, tl.copy(factor))
