"""Extend a start to the slices that were appended to a compression since its fit."""

import numpy as np

from .._backend import to_host
from .._linalg import constant, gram, gram_product
from .._operands.base import Operand
from .options import HostModel


def extended(start: HostModel, data: Operand) -> HostModel:
    """Give a factor that is too short its further rows, by least squares."""
    weights, factors = start
    short = [m for m, length in enumerate(data.shape) if len(factors[m]) < length]
    if not short:
        return start
    (mode,) = short
    rows = [factor.T.astype(np.result_type(factor, float)) for factor in factors]
    # Scaled to peaks of 1, weak components are solved as accurately as strong ones.
    peaks = [np.abs(factor).max(axis=1) for factor in rows]
    units = [f / np.where(p, p, 1)[:, None] for f, p in zip(rows, peaks)]
    units[mode] = np.zeros((len(weights), data.shape[mode]))
    ((_, product),) = data.mttkrps([constant(f, data.like) for f in units], [mode])
    system = gram_product(list(map(gram, units)), without=mode)
    scores = np.linalg.lstsq(system, to_host(product)[:, len(factors[mode]) :])[0]
    sizes = weights / data.scale * np.prod(np.delete(peaks, mode, axis=0), axis=0)
    more = np.divide(scores.T, sizes, out=0 * scores.T, where=sizes != 0)
    longer = np.concatenate([factors[mode], more])
    return weights, [*factors[:mode], longer, *factors[mode + 1 :]]
