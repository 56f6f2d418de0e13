"""The update rule of block coordinate descent over the components (Gauss-Seidel).

    aᵣ ← aᵣ + (mᵣ − A gᵣ) / gᵣᵣ    for r = 1, …, R,

where mᵣ and gᵣ are column r of the MTTKRP and of the Gram matrix. This is hierarchical
ALS (Cichocki and Phan, 2009) without a constraint.
"""

import numpy as np

from .._backend import Array
from .._linalg import constant, solve


def update(gram: Array, neg_gradient: Array, factor: Array, relaxation: float) -> Array:
    # Each component's update depends only on the updates before it, so the whole cycle
    # is one triangular system.
    triangle = gram * constant(np.tri(factor.shape[-2]), gram)
    return factor + relaxation * solve(triangle, neg_gradient, hermitian=False)
