"""No entry is below zero."""

import numpy as np
import tensorly as tl
from scipy.optimize import nnls

from ..._backend import Array, to_host
from ..._linalg import whitened
from .base import Constraint


class NonNegative(Constraint):
    keyword = "non_negative"

    def project(self, vector: Array) -> Array:
        return vector * (vector > 0)

    def feasible(self, factor: Array) -> Array:
        # Clipping could leave nothing of a vector.
        return tl.abs(factor)

    def solve(self, grams: Array, product: Array) -> np.ndarray:
        """The best factor exactly, which takes one rank-sized problem per row."""
        vectors, roots, targets = map(to_host, whitened(grams, product))
        designs = roots[:, :, None] * vectors.transpose(0, 2, 1)
        designs = np.broadcast_to(designs, (len(targets), *designs.shape[1:]))
        size, limit = np.sqrt(np.mean(targets**2)) or 1.0, 100 * targets.shape[1]
        rows = [nnls(a, b / size, maxiter=limit)[0] for a, b in zip(designs, targets)]
        return size * np.array(rows).T
