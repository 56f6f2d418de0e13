"""Choose the strategy from the kind of data. The later steps use only its interface."""

import numpy as np

from ..._compress import modes_alone
from ..._compress.plan import sparse_memory_estimate
from ..._input.loading.sparse import as_sparse
from ..._operands.blocks import Blocked
from ..._operands.observed.mask_stats import MaskStatistics, mask_statistics
from ..._operands.observed.weighted import exact_cost
from .. import policy
from ..options import Options
from .base import Strategy
from .compressed import Direct, ThroughCore
from .imputed import Imputed
from .observed import Observed
from .shared import NearlySharedMask, SharedMask
from .sparse import OnNonzeros


def choose_strategy(data: Blocked, options: Options) -> Strategy:
    """The strategy for this data, which has not compressed anything yet."""
    if data.has_missing:
        return _for_missing(data, options)
    if data.is_sparse:
        return OnNonzeros(data, options)
    if data.streams and options.plan.as_is:
        return Direct(data, options)
    return ThroughCore(data, options)


def _for_missing(data: Blocked, options: Options) -> Strategy:
    # The robust loss has already warned of any empty slices.
    checked = options.loss != "squared"
    modes = modes_alone(data, options.plan)
    stats = mask_statistics(data, checked, modes)
    if (mode := _shared_mode(data, stats, 1.0)) is not None:
        return SharedMask(data, options, stats, mode=mode)
    if _imputing_pays(data, options):
        if stats.autocorrelated <= policy.MOST_AUTOCORRELATED:
            if stats.least_coverage >= policy.IMPUTABLE:
                return Imputed(data, options, stats)
        elif not data.streams:
            stats = mask_statistics(data, True, modes, varying=True)
            if (mode := _shared_mode(data, stats, policy.NEARLY_SHARED)) is not None:
                return NearlySharedMask(data, options, stats, mode=mode)
    return Observed(_sparse_if_few(data, options, stats), options, stats)


def _shared_mode(data: Blocked, stats: MaskStatistics, least: float) -> int | None:
    """The longest mode whose mean mask has this share, and leaves scattered gaps."""
    modes = [
        mode
        for mode, mean in stats.mean_masks.items()
        if mean.share >= least and mean.autocorrelated <= policy.MOST_AUTOCORRELATED
    ]
    return max(modes, key=data.shape.__getitem__, default=None)


def _imputing_pays(data: Blocked, options: Options) -> bool:
    """Whether exact sweeps are costly, and refinement is free to correct the fit."""
    costly = exact_cost(data, options.rank) >= policy.IMPUTED_COST
    compresses = bool(options.plan.modes) and not data.is_sparse
    return costly and compresses and options.n_refine is None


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
