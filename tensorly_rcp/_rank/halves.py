"""Split-half validation: the same components should come from different samples."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import _backend
from .._linalg import hadamard
from .._model.components import unit_columns, vanished
from .._warnings import warn
from ..result import RandomizedCPTensor, observed_rows

# One sample cannot separate components, so each half needs two.
_LEAST_SAMPLES = 4


def draw(
    groups: np.ndarray, mode: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The samples of two halves, given each one's group as a number from 0 up."""
    if len(groups) < _LEAST_SAMPLES:
        raise ValueError(
            f"tensor has {len(groups)} sample(s) along mode {mode}, and split_half "
            f"needs at least {_LEAST_SAMPLES}; give another mode, or use rank_sweep's "
            "held_out."
        )
    sizes = np.bincount(groups)
    if len(groups) - sizes.max() < _LEAST_SAMPLES // 2:
        raise ValueError(
            "groups leaves fewer than two samples outside its largest group, so there "
            "are no halves; give smaller groups."
        )
    while True:
        order = rng.permutation(len(sizes))
        taken = np.abs(np.cumsum(sizes[order]) - len(groups) / 2).argmin() + 1
        first = np.isin(groups, order[:taken])
        if min(first.sum(), (~first).sum()) >= _LEAST_SAMPLES // 2:
            return np.flatnonzero(first), np.flatnonzero(~first)


def warn_if_few(count: int, rank: int) -> None:
    """Halves with no more samples than components differ, even under a true model."""
    if count <= max(rank, _LEAST_SAMPLES // 2):
        warn(
            f"A half has only {count} samples, which is too few for {rank} "
            "component(s): a low congruence then says little against the model. Use "
            "rank_sweep's held_out instead."
        )


def paired(
    model: RandomizedCPTensor, *halves: RandomizedCPTensor, mode: int
) -> tuple[RandomizedCPTensor, RandomizedCPTensor]:
    """Match the halves' components with each other, and those pairs with `model`."""
    first, second = halves
    _reorder(second, congruences(first, second, mode))
    scores = congruences(model, first, mode) + congruences(model, second, mode)
    for half in halves:
        _reorder(half, scores)
    return first, second


def _reorder(cp: RandomizedCPTensor, scores: np.ndarray) -> None:
    """Put the components, which are the columns of `scores`, in the rows' order."""
    _, order = linear_sum_assignment(scores, maximize=True)
    index = _backend.adopt(order, cp.weights)
    cp.weights, cp.factors = cp.weights[index], [f[:, index] for f in cp.factors]


@_backend.quiet_products()
def congruences(first: Any, second: Any, mode: int) -> np.ndarray:
    """Tucker's congruence of every two components, over all modes but `mode`."""
    observed = zip(observed_rows(first), observed_rows(second))
    cosines = [
        unit_columns(a, in_a & in_b).conj().T @ unit_columns(b, in_a & in_b)
        for other, (a, b, (in_a, in_b)) in enumerate(zip(first[1], second[1], observed))
        if other != mode
    ]
    present = np.outer(~vanished(first), ~vanished(second))
    return np.minimum(np.abs(hadamard(cosines)), 1.0) * present
