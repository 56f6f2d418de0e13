"""Hierarchical ALS: block coordinate descent that keeps every entry non-negative."""

import tensorly as tl

from .._backend import Array, repeat


def update(gram: Array, product: Array, factor: Array) -> Array:
    diagonal = tl.diag(gram)
    coupling = (gram - tl.diag(diagonal)) / diagonal[:, None]
    target = product / diagonal[:, None]
    zero = tl.zeros_like(target[0])

    def update_term(term: int, rows: Array) -> Array:
        best = target[term] - tl.matmul(coupling[term], rows)
        return tl.index_update(rows, term, tl.maximum(best, zero))

    return repeat(len(gram), update_term, tl.copy(factor))
