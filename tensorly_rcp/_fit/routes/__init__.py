"""The ways from data to a model. One is chosen, and nothing later asks which."""

import numpy as np

from ..._operands.base import Operand
from ..._operands.coverage import survey
from .. import policy
from ..options import Options
from .base import Route
from .compressed import ThroughCore
from .direct import Direct
from .filled import Filled
from .observed import Observed
from .sparse import Stored


def choose_route(data: Operand, options: Options) -> Route:
    """Choose the route, and do the work that all ranks and starts on it share."""
    fixed = np.random.default_rng(policy.FIXED_SEED)
    rng = options.rng if options.plan.modes else fixed
    if data.has_gaps:
        census = survey(data)
        if not data.is_sparse and Filled.suits(data, options, census):
            return Filled.around_model(data, options, census, rng)
        return Observed.of(data, options, census, rng)
    if data.is_sparse:
        return Stored.of(data, options, options.rng)
    if data.streams and options.plan.as_is:
        return Direct.of(data, options, rng)
    return ThroughCore.of(data, options, rng)
