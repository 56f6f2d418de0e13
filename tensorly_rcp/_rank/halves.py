"""Split-half validation: the same components should come from different samples."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import _backend
from .._linalg import hadamard
from .._model.components import unit_columns
from ..result import RandomizedCPTensor, observed_rows

# One sample cannot separate components, so each half needs two.
_LEAST_SAMPLES = 4


def draw(
    count: int, mode: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    if count < _LEAST_SAMPLES:
        raise ValueError(
            f"tensor has {count} sample(s) along mode {mode}, and split_half needs at "
            f"least {_LEAST_SAMPLES}; give another mode, or use rank_sweep's held_out."
        )
    order = rng.permutation(count)
    return np.sort(order[: count // 2]), np.sort(order[count // 2 :])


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
    return np.minimum(np.abs(hadamard(cosines)), 1.0)
