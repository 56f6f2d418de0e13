"""Measures of a model's quality. None of them builds the model's full tensor."""

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

from .._backend import Array, compiled, to_host
from .._fit.assembly import sorted_by_weight
from .._linalg import TINY, Factors, adjoint, balance, conj, hadamard, unit_rows
from .._operands.base import Operand
from .._operands.dense.tensor import Dense
from .._operands.reduction import reduced


def largest(factors: Factors, count: int) -> Factors:
    """The `count` components with the largest norms."""
    if count == len(factors[0]):
        return factors
    return [factor[:count] for factor in sorted_by_weight(factors)]


def similarity(first: Factors, second: Factors) -> float:
    """The factor match score: the mean congruence of optimally paired components.

    The congruence of two components is the product over modes of the absolute cosines
    between their vectors.
    """
    scores = to_host(_congruences(first, second))
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())


@compiled()
def _congruences(first: Factors, second: Factors) -> Array:
    return hadamard(
        tl.abs(tl.matmul(unit_rows(a), adjoint(unit_rows(b))))
        for a, b in zip(first, second)
    )


def core_consistency(data: Operand, factors: Factors) -> float:
    """Core consistency (CORCONDIA; Bro and Kiers, 2003): 100 (1 − ‖G − I‖² / R).

    G is the least-squares Tucker core for the R components' factors, and I the
    superdiagonal tensor of ones. With each factor's pseudo-inverse written V S⁺ Uᴴ, G
    is the data times S⁺ Uᴴ and then times V. Its norm and trace follow without that
    last product, which would have R entries along every mode.

    G depends on how a component's norm is divided among the modes. Here each mode of
    more than one row gets an equal part, so that neither the order of the modes nor the
    scaling of the given factors matters.
    """
    factors = _equally_scaled(factors)
    inverses, rotations = _pseudo_inverses(factors)
    for mode, factor in enumerate(factors):
        if factor.shape[1] == 1 < data.size:
            # A mode of length 1 cannot separate components, so G has length 1 there.
            inverses[mode], rotations[mode] = factor[:1], factor
    core = reduced(data, inverses)
    rank = len(factors[0])
    return 100 * (1 - float(_distance_to_identity(core, rotations)) / rank)


def _equally_scaled(factors: Factors) -> Factors:
    """The same model with ones in each mode of length 1, and equal norms elsewhere."""
    factors = list(factors)
    long = [mode for mode, factor in enumerate(factors) if factor.shape[1] > 1]
    for mode, factor in enumerate(factors):
        if long and mode not in long:
            factors[long[0]], factors[mode] = factors[long[0]] * factor, factor * 0 + 1
    return balance(factors, long) if long else factors


@compiled()
def _pseudo_inverses(factors: Factors) -> tuple[list[Array], list[Array]]:
    inverses, rotations = [], []
    for factor in factors:
        left, values, right = tl.svd(tl.transpose(factor), full_matrices=False)
        kept = values > np.finfo(float).eps * values[0]
        inverses.append(adjoint(left) * (kept / (values + TINY))[:, None])
        rotations.append(tl.transpose(right))
    return inverses, rotations


@compiled()
def _distance_to_identity(core: Array, rotations: list[Array]) -> Array:
    tensor = Dense(core, tuple(range(len(rotations))))
    _, product = next(tensor.mttkrps(rotations, [0]))
    trace = tl.sum(conj(rotations[0]) * product).real
    return tl.sum(tl.abs(core) ** 2) - 2 * trace + len(rotations[0])
