"""Alternating least squares: the best factor, given the others."""

import tensorly as tl

from .._backend import Array


def update(gram: Array, descent: Array, factor: Array, stride: float) -> Array:
    return factor + stride * tl.solve(gram, descent)
