"""The ways from data to a model. One is chosen, and nothing later asks which."""

import numpy as np

from ..._compress.plan import needs_of_list
from ..._input.loading.few_observed import as_sparse
from ..._operands.base import Operand
from ..._operands.observed.census import Census, survey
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
        return Observed.of(_listed_if_few(data, options, census), options, census, rng)
    if data.is_sparse:
        return Stored.of(data, options, options.rng)
    if data.streams and options.plan.as_is:
        return Direct.of(data, options, rng)
    return ThroughCore.of(data, options, rng)


def _listed_if_few(data: Operand, options: Options, census: Census) -> Operand:
    plan = options.plan
    as_planned = plan.as_is or plan.sketch == "columns"
    if data.is_sparse or as_planned or census.observed > policy.FEW_OBSERVED:
        return data
    # Unequal weights make the share that is in effect observed less than their count.
    most = int(2 * census.observed * data.size) + 1
    itemsize = np.result_type(options.dtype, float).itemsize
    needs = needs_of_list(data.shape, plan, options.rank, itemsize, gaps=True)
    return as_sparse(data, most, needs, options.budget)
