"""Block coordinate descent: the best vector of each term in turn, given the rest."""

import numpy as np
import tensorly as tl

from .._backend import Array
from .._linalg import constant


def update(gram: Array, product: Array, factor: Array) -> Array:
    # Each term sees the new vectors of the terms before it and the old vectors of
    # those after it, so the whole cycle is one triangular system.
    earlier = gram * constant(np.tri(len(gram)), gram)
    return tl.solve(earlier, product - tl.matmul(gram - earlier, factor))
