"""Alternating least squares: the best factor, given the others."""

import tensorly as tl

from .._backend import Array


def update(gram: Array, product: Array, factor: Array) -> Array:
    return tl.solve(gram, product)
