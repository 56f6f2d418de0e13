"""Alternating least squares: the best factor, given the others.

Steps 4, 6 and 8 of the paper's Algorithm 2: A = B₍₁₎ (C ⊙ B) (CᵀC ∗ BᵀB)†, and likewise
for each mode. It is solved for the change in A, which keeps small errors accurate.
"""

from .._backend import Array
from .._linalg import solve


def update(gram: Array, descent: Array, factor: Array, stride: float) -> Array:
    return factor + stride * solve(gram, descent)
