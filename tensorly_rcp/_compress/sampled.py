"""Compress a tensor of which only some entries are observed."""

import numpy as np

from .._linalg import Factors
from .._operands.base import Operand
from .._operands.dense.compressed import Compressed
from .._operands.observed.mask_stats import MaskStatistics
from . import compress_operand
from .plan import Plan
from .sparse import compress_sparse


def compress_estimate(
    data: Operand,
    model: Factors,
    mask_stats: MaskStatistics,
    plan: Plan,
    rng: np.random.Generator,
    keep: float = 1.0,
) -> Compressed:
    """Compress `keep` times a model plus an unbiased estimate of its full residual.

    The estimate uses inverse probability weighting: it is the weighted residual on the
    observed entries, divided by the mean weight.
    """
    estimate = data.imputed(model, (keep, 1 / mask_stats.mean_weight))
    if data.is_sparse:
        return compress_sparse(estimate, plan, rng, 1 - mask_stats.observed)
    return compress_operand(estimate, plan, rng).approximation
