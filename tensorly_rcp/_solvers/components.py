"""Find the components to add to a model, and those to drop, for a restart.

New components are rank-one approximations of the residual, by successive SVDs. Dropping
component r and solving for one factor A again raises the squared error by its deletion
cost ‖aᵣ‖² / (H⁻¹)ᵣᵣ, where H is the Hadamard product of the other modes' Gram matrices.
"""

import numpy as np
import tensorly as tl

from .._backend import Array, compiled, to_host
from .._linalg import (
    TINY,
    Factors,
    constant,
    gram,
    gram_product,
    leading_vectors,
    row_energies,
)
from .._operands.dense.tensor import Dense


def strongest(residual: Dense, count: int) -> tuple[Factors, np.ndarray]:
    """Up to `count` orthogonal components of `residual`, and their energies."""
    count = min(count, max(residual.shape), residual.size // max(residual.shape))
    components, energies = _strongest(residual, count)
    return components, to_host(energies)


@compiled("count")
def _strongest(residual: Dense, count: int) -> tuple[Factors, Array]:
    """Take the longest mode's leading singular vectors, then each one's in the rest."""
    *others, first = sorted(residual.axes, key=residual.shape.__getitem__)
    vectors = {first: leading_vectors(residual.unfold(first), count).T}
    rest = residual.multiply(vectors[first].conj(), first).in_double().tensor()
    rest = tl.transpose(rest, (first, *others))
    for mode in others[:-1]:
        rest = rest.reshape(count, residual.shape[mode], -1)
        grams = rest @ tl.transpose(rest, (0, 2, 1)).conj()
        vectors[mode] = tl.eigh(grams)[1][:, :, -1]
        rest = vectors[mode].conj()[:, None, :] @ rest
    last = vectors[others[-1]] = rest.reshape(count, -1)
    return [vectors[mode] for mode in sorted(vectors)], row_energies(last)


def deletion_costs(factors: Factors) -> np.ndarray:
    """Each component's deletion cost, in the mode where that is smallest."""
    return _deletion_costs(list(map(to_host, factors)))[0].min(axis=0)


def _deletion_costs(factors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The deletion costs per mode and component, and each mode's H⁻¹.

    Refitting only the weights would miss two components that differ in just one mode.
    """
    grams = list(map(gram, factors))
    systems = np.stack([gram_product(grams, without=m) for m in range(len(grams))])
    identity = np.eye(len(grams[0]))
    inverses = np.linalg.inv(systems * (1 + 1e-12 * identity) + TINY * identity)
    energies = np.stack([matrix.diagonal() for matrix in grams])
    return np.abs(energies / inverses.diagonal(axis1=1, axis2=2)), inverses


def prune(factors: Factors, rank: int) -> Factors:
    """Drop the cheapest component and refit one factor, until `rank` are left."""
    rows = list(map(to_host, factors))
    while len(rows[0]) > rank:
        cost, inverses = _deletion_costs(rows)
        mode, component = np.unravel_index(cost.argmin(), cost.shape)
        column = inverses[mode, :, component]
        coefficients = column / column[component]
        rows[mode] = rows[mode] - np.outer(coefficients, rows[mode][component])
        rows = [np.delete(factor, component, axis=0) for factor in rows]
    return [constant(factor, factors[0]) for factor in rows]
