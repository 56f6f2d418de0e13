"""No entry is below zero."""

import tensorly as tl

from ..._backend import Array
from .base import Constraint


class NonNegative(Constraint):
    keyword = "non_negative"

    def project(self, vector: Array) -> Array:
        return vector * (vector > 0)

    def feasible(self, factor: Array) -> Array:
        # Clipping could leave nothing of a vector.
        return tl.abs(factor)
