"""The residual and the leverage beyond which a sample counts as an outlier."""

import math
from typing import Any

import numpy as np
from scipy import special

from .._model.components import component_norms
from .._model.noise_level import estimated_noise, noise_of, typical_weight_of

# The chance that any of the fitted samples is beyond a limit though all are alike.
# Shared among them, it does not name ever more samples of ever larger data.
_FALSE_ALARM = 0.025
# The median absolute deviation of Gaussian data, in standard deviations, and the
# fraction of the data with which a standard deviation would be as precise.
_MAD, _EFFICIENCY = 0.6745, 0.37
#: A new sample's residual may be this multiple of the fit's.
NEW_RESIDUAL = 2.0
# A residual below this fraction of the model's entries is rounding.
_ROUNDING = 1e-6


def residual_limit(residual: np.ndarray) -> float:
    """From the median and its absolute deviation, which outliers do not inflate.

    The residuals are raised to the power 2/3, which makes them nearly Gaussian.
    """
    values = residual[~np.isnan(residual)] ** (2 / 3)
    centre, count = np.median(values), len(values)
    deviation = np.median(np.abs(values - centre)) / _MAD
    quantile = special.stdtrit(max(_EFFICIENCY * count, 1), 1 - _FALSE_ALARM / count)
    return float(centre + quantile * deviation) ** 1.5


def leverage_limit(count: int, rank: int, new: bool) -> float:
    """Among `count` Gaussian scores, a leverage has a beta distribution."""
    freedom = count - rank + new
    if not rank or freedom < 1:
        return math.inf
    limit = float(special.betaincinv(rank / 2, freedom / 2, 1 - _FALSE_ALARM / count))
    # Had a new sample of leverage h been fitted too, it would have h / (1 + h).
    return limit / max(1 - limit, _ROUNDING) if new else limit


def fitted_residual(cp: Any) -> float:
    """The root mean square residual that the model's fit had; 0 if it is unknown."""
    noise = (noise_of(cp) or 0.0) / math.sqrt(typical_weight_of(cp))
    return noise or estimated_noise(cp, component_norms(cp))


def rounding(cp: Any, size: int) -> float:
    return _ROUNDING * float(component_norms(cp).max()) / math.sqrt(size)
