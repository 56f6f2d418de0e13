"""The noise level that a model stores if it was fitted under a learned prior.

It is the standard deviation of the noise in an entry of weight 1, or 0 if there was no
prior. Weights may have any scale, so the typical weight of the fitted entries is stored
too, for new data that comes without weights. The prior itself is estimated from the
factors when it is needed, and so stays valid when they are rescaled, reordered or
replaced.
"""

import math
from typing import Any, TypeVar

import numpy as np

Model = TypeVar("Model")


def with_noise(cp: Model, noise: float | None, typical_weight: float = 1.0) -> Model:
    vars(cp).update(_noise=noise, _typical_weight=typical_weight)
    return cp


def noise_of(cp: Any) -> float | None:
    """None if it is unknown, as for any model of an earlier release."""
    return getattr(cp, "_noise", None)


def typical_weight_of(cp: Any) -> float:
    """The geometric mean of the fitted entries' weights; 1 if it is unknown."""
    return getattr(cp, "_typical_weight", 1.0)


def estimated_noise(cp: Any, norms: np.ndarray) -> float:
    """The noise level that a model's report implies, given its components' norms."""
    report: Any = getattr(cp, "report", None)
    error = getattr(report, "relative_error", 0.0)
    if not 0 < error < 1 or not report.cancellation > 0:
        return 0.0
    ratio = error**2 / (1 - error**2) / report.cancellation / math.prod(cp.shape)
    return float(np.hypot.reduce(norms)) * math.sqrt(ratio)
