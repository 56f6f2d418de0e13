"""Measures of a model's quality. None of them builds the model's full tensor."""

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

from .._backend import Array, compiled, to_host
from .._linalg import TINY, Factors, adjoint, conj, hadamard, unit_rows
from .._operands.base import Operand
from .._operands.dense.tensor import Dense
from .._operands.reduction import reduced


def similarity(first: Factors, second: Factors) -> float:
    """Mean product of cosines over the best pairing of two models' components."""
    scores = to_host(_congruences(first, second))
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())


@compiled()
def _congruences(first: Factors, second: Factors) -> Array:
    return hadamard(
        tl.abs(tl.matmul(unit_rows(a), adjoint(unit_rows(b))))
        for a, b in zip(first, second)
    )


def core_consistency(data: Operand, factors: Factors) -> float:
    """CORCONDIA: how near the least-squares Tucker core G is to the identity, in %.

    With each factor's pseudo-inverse written V S⁺ Uᴴ, G is the data times S⁺ Uᴴ and
    then times V. Its norm and trace follow without that last, rank-sized expansion.
    """
    inverses, rotations = _pseudo_inverses(factors)
    core = reduced(data, inverses)
    rank = len(factors[0])
    return 100 * (1 - float(_distance_to_identity(core, rotations)) / rank)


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
