"""The Poisson loss, for counts: minimize the deviance 2 Σ w (x log(x / x̂) − x + x̂).

Distribution: Poisson with the rate x̂; w is the entry's weight. Link: the identity.
Domain: x ≥ 0, and non-negative factors.
"""

import tensorly as tl

from ..._backend import Array
from .positive import LEAST_RATIO, Positive


class Poisson(Positive):
    name, degree, multiplies = "poisson", 1, True
    domain = "counts", "negative entries", 'loss="squared"'

    def outside(self, x: Array) -> Array:
        return x < 0

    def deviance(self, x: Array, m: Array, dispersion: float) -> Array:
        return times_log_ratio(x, m) - x + m

    def variance(self, m: Array, dispersion: float) -> Array:
        return m


def times_log_ratio(x: Array, m: Array) -> Array:
    """x log(x / m), which is 0 where x is."""
    return x * tl.log(x / m + LEAST_RATIO)
