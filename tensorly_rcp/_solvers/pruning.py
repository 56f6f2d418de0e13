"""Prune the components that do not lower the variational objective, on complete data.

A component that fits only noise can rest in a local optimum, which no sweep leaves.
Under a prior without correlations, the Kullback-Leibler divergence is a sum over the
components. With σ² the noise variance, component r is kept if

    (rise in the expected squared error without it) > 2 σ² KLᵣ.
"""

import numpy as np

from .._backend import to_host
from .._linalg import TINY, constant, hadamard, row_energies
from .debiasing import inner_products
from .loop import Iterate
from .prior import VariationalSweep

# A pruned component's vectors are multiplied by this. Zeros would have no direction in
# which to grow again.
_SHRINKAGE = 1e-3


def pruned(sweep: VariationalSweep, model: Iterate) -> Iterate:
    least = 2 * model.posterior.noise * _divergences(model)
    kept = _error_increases(sweep, model) > least
    if kept.all():
        return model
    factors = list(model.factors)
    for mode in sweep.rules.modes:
        scales = np.where(kept, 1.0, _SHRINKAGE)[:, None]
        factors[mode] = factors[mode] * constant(scales, factors[mode])
    return sweep.from_fit(sweep.measure(factors))


def _error_increases(sweep: VariationalSweep, model: Iterate) -> np.ndarray:
    """By how much the expected squared error would rise without each component."""
    products, with_data = inner_products(sweep, model.factors, sweep.rules.modes[0])
    with_others = products.sum(axis=1) - products.diagonal()
    squares = [row_energies(to_host(factor)) for factor in model.factors]
    for free, variances in model.posterior.variances.items():
        squares[free] = squares[free] + to_host(variances).sum(axis=1)
    return 2 * (with_data[:, 0] - with_others) - hadamard(squares)


def _divergences(model: Iterate) -> np.ndarray:
    """Each component's KL divergence from its best prior."""
    parts = []
    for mode, own in model.posterior.variances.items():
        variances = to_host(own) + TINY
        prior = to_host(model.factors[mode]).var(axis=1) + variances.mean(axis=1)
        parts.append(np.log(prior[:, None] / variances).sum(axis=1) / 2)
    return np.sum(parts, axis=0)
