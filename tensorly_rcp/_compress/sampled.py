"""Compress a tensor of which only some entries are observed."""

import numpy as np
import tensorly as tl

from .._backend import Array, compiled
from .._linalg import Factors, adjoint, constant, double, orthonormal
from .._operands.base import Operand
from .._operands.dense.compressed import Compressed
from .._operands.dense.tensor import Dense
from .._operands.observed.mask_stats import MaskStatistics
from . import compress_operand, policy
from .common import subspace_iteration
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
    inverse_probability = 1 / mask_stats.mean_weight
    estimate = data.imputed(model, (keep, inverse_probability))
    if data.is_sparse:
        return compress_sparse(estimate, plan, rng, 1 - mask_stats.observed)
    if mask_stats.observed >= policy.WELL_OBSERVED or not isinstance(estimate, Dense):
        return compress_operand(estimate, plan, rng).approximation
    residual = data.imputed(model, (0.0, inverse_probability)) if keep else estimate
    assert isinstance(residual, Dense)
    bases: list[Array | None] = [None] * len(data.shape)
    for mode in plan.modes:
        test = rng.standard_normal((data.shape[mode], plan.sizes[mode] or 0))
        test = constant(test, data.like)
        bases[mode] = _basis(estimate, residual, 1 - mask_stats.observed, test, mode)
    core = estimate.multiply_all([None if q is None else adjoint(q) for q in bases])
    return Compressed(core.in_double(), tuple(bases), estimate.energy - core.energy)


@compiled("mode")
def _basis(
    estimate: Dense, residual: Dense, missing: float, test: Array, mode: int
) -> Array:
    """Leading eigenvectors of the unfolding's Gram matrix, less its sampling bias.

    Sampling inflates only the diagonal. With few entries observed, the bias is so large
    that each uncorrected eigenvector would concentrate on a single slice.
    """
    bias = missing * double(residual.slice_energies(mode))
    length, width = test.shape
    if length <= policy.SAMPLED_GRAM_RATIO * width:
        gram = double(estimate.cross(estimate, mode)) - tl.diag(bias)
        return tl.flip(tl.eigh(gram)[1], axis=1)[:, :width]

    def times(basis: Array) -> Array:
        return estimate.gram_times(mode, basis) - bias[:, None] * basis

    return subspace_iteration(times, orthonormal(test), policy.SAMPLED_ITERATIONS)
