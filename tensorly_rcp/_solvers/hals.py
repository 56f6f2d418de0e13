"""Hierarchical ALS: block coordinate descent that keeps every entry non-negative."""

import tensorly as tl

from .._backend import Array, repeat


def update(gram: Array, descent: Array, factor: Array, stride: float) -> Array:
    """`stride` is ignored, since a longer step could leave the feasible set."""
    diagonal = tl.diag(gram)
    coupling = (gram - tl.diag(diagonal)) / diagonal[:, None]
    target = factor + descent / diagonal[:, None] + tl.matmul(coupling, factor)
    zero = tl.zeros_like(target[0])

    def update_term(term: int, rows: Array) -> Array:
        best = target[term] - tl.matmul(coupling[term], rows)
        return tl.index_update(rows, term, tl.maximum(best, zero))

    return repeat(len(gram), update_term, tl.copy(factor))
