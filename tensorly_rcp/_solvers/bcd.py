"""The update rule of block coordinate descent over the components (Gauss-Seidel).

    aᵣ ← aᵣ + (mᵣ − A gᵣ) / gᵣᵣ    for r = 1, …, R,

where mᵣ and gᵣ are column r of the MTTKRP and of the Gram matrix. This is hierarchical
ALS (Cichocki and Phan, 2009) without a constraint. The cycle is repeated
for each MTTKRP.
"""

import numpy as np

from .._backend import Array
from .._linalg import constant, inverse, times

# A cycle costs far less than its MTTKRP. After this many, a sweep gains about as much
# as one of ALS.
_CYCLES = 6


def update(gram: Array, neg_gradient: Array, factor: Array, relaxation: float) -> Array:
    # Each component's update depends only on the updates before it, so a whole cycle
    # is one triangular system.
    cycle = inverse(gram * constant(np.tri(factor.shape[-2]), gram))
    step = times(cycle, neg_gradient)
    for _ in range(_CYCLES - 1):
        step = step + times(cycle, neg_gradient - times(gram, step))
    return factor + relaxation * step
