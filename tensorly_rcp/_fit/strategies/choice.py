"""Choose the strategy from the kind of data. The later steps use only its interface."""

import numpy as np

from ..._compress import modes_alone
from ..._compress.plan import sparse_memory_estimate
from ..._input.loading.sparse import as_sparse
from ..._operands.blocks import Blocked
from ..._operands.observed.mask_stats import MaskStatistics, mask_statistics
from .. import policy
from ..options import Options
from .base import Strategy
from .compressed import Direct, ThroughCore
from .imputed import Imputed
from .observed import Observed
from .shared import SharedMask
from .sparse import OnNonzeros


def choose_strategy(data: Blocked, options: Options) -> Strategy:
    """Build the strategy, with the compression that all ranks and starts share."""
    fixed = np.random.default_rng(policy.FIXED_SEED)
    rng = options.rng if options.plan.modes else fixed
    if data.has_missing:
        return _for_missing(data, options, rng)
    if data.is_sparse:
        return OnNonzeros.of(data, options, rng)
    if data.streams and options.plan.as_is:
        return Direct.of(data, options, rng)
    return ThroughCore.of(data, options, rng)


def _for_missing(data: Blocked, options: Options, rng: np.random.Generator) -> Strategy:
    # The robust loss has already warned of any empty slices.
    checked = options.loss != "squared"
    mask_stats = mask_statistics(data, checked, shared=modes_alone(data, options.plan))
    if mask_stats.mask_slices:
        return SharedMask.of(data, options, mask_stats, rng)
    if Imputed.suits(data, options, mask_stats):
        return Imputed.of_incomplete(data, options, mask_stats, rng)
    data = _sparse_if_few(data, options, mask_stats)
    return Observed.of(data, options, mask_stats, rng)


def _sparse_if_few(
    data: Blocked, options: Options, mask_stats: MaskStatistics
) -> Blocked:
    """The data as a COO list, if few entries are observed and the options allow it."""
    plan, many = options.plan, mask_stats.observed > policy.FEW_OBSERVED
    if many or plan.as_is or plan.sketch == "columns":
        return data
    # With unequal weights, more entries are observed than the effective fraction says.
    most = int(2 * mask_stats.observed * data.size) + 1
    itemsize = np.result_type(options.dtype, float).itemsize
    needs = sparse_memory_estimate(
        data.shape, plan, options.rank, itemsize, masked=True
    )
    return as_sparse(data, most, needs, options.budget)
