"""The constraints' base classes, and hierarchical ALS (Cichocki and Phan, 2009).

Hierarchical ALS (HALS) updates one vector of a factor at a time. With mᵣ and gᵣ column
r of the MTTKRP and of the Gram matrix,

    aᵣ ← prox(aᵣ + (mᵣ − A gᵣ) / gᵣᵣ),

where prox is the constraint's projection, or the penalty's proximal operator.

A component's norm can move freely between its modes, so every constraint and penalty is
invariant to that. Those that fix a vector's norm do so only in the output.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import tensorly as tl

from ..._backend import Array, compiled, on_host, repeat
from ..._linalg import TINY, constant, diagonal, solve, times

#: Maps a component's index, least-squares vector and current vector to its new vector.
ComponentStep = Callable[[int, Array, Array], Array]

# Relative weights beyond this factor from 1 belong to empty rows or components.
_WEIGHT_RANGE = 1e12
# A second pass over the components halves the number of sweeps on real data; a third
# gains little.
_PASSES = 2


@dataclass(frozen=True)
class Constraint:
    """Everything that is required of one mode. Calling it is the mode's update rule.

    This base class imposes at most non-negativity, and runs on any backend. Methods
    with NumPy arguments take a factor as the solver stores it, with one vector per row.
    """

    value: float = 1.0
    non_negative: bool = False

    keyword: ClassVar[str]
    #: The type of its keyword's value.
    takes: ClassVar[type] = bool
    #: Whether it orders entries, which is impossible for complex ones.
    needs_real: ClassVar[bool] = False
    #: Whether it couples the components, which rules out deflation.
    couples_components: ClassVar[bool] = False
    #: Whether it is a `Structure`.
    structured: ClassVar[bool] = False

    def __bool__(self) -> bool:
        """Whether it restricts the model, and not only the scaling of its factors."""
        return self.non_negative or self.structured

    def __call__(
        self, gram: Array, neg_gradient: Array, factor: Array, relaxation: float
    ) -> Array:
        return _non_negative(gram, neg_gradient, factor, relaxation)

    @property
    def fixes_signs(self) -> bool:
        """Whether a feasible vector may become infeasible if it is negated."""
        return self.non_negative or self.needs_real

    def clip(self, values: Array) -> Array:
        return values * (values > 0) if self.non_negative else values

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        """The projection of a factor onto the feasible set, ignoring any fixed norm."""
        return self.clip(factor)

    def rescaled(self, units: np.ndarray, rounding: float) -> np.ndarray:
        """Scale unit vectors for the output. Other modes absorb the weights."""
        return units

    @property
    def sets_lengths(self) -> bool:
        return type(self).rescaled is not Constraint.rescaled

    def holds(self, factor: np.ndarray, rounding: float) -> bool:
        """Whether a factor that the caller gave is feasible, up to `rounding`."""
        distance = np.linalg.norm(self.nearest(factor) - factor, axis=1)
        return bool((distance <= rounding * np.linalg.norm(factor, axis=1)).all())


class Structure(Constraint):
    """A constraint that couples the entries of a vector. It runs in NumPy and SciPy."""

    structured = True

    def project(
        self, target: np.ndarray, weights: np.ndarray, current: np.ndarray
    ) -> np.ndarray:
        """The weighted prox: the feasible x minimizing Σ w |x − target|² + penalty."""
        return self.clip(target)

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        ones = np.ones(factor.shape[1])
        return np.array([self.project(vector, ones, vector) for vector in factor])

    def update(
        self,
        gram: np.ndarray,
        neg_gradient: np.ndarray,
        factor: np.ndarray,
        penalty_scales: np.ndarray,
    ) -> np.ndarray:
        """Improve a factor. `penalty_scales` multiply its vectors' penalties.

        They are the products of the components' squared norms in the other modes.
        """
        weights = relative_weights(gram, factor, penalty_scales)

        def step(component: int, target: np.ndarray, current: np.ndarray) -> np.ndarray:
            return self.project(target, weights[component], current)

        return hals(gram, neg_gradient, factor, step)

    def __call__(
        self,
        gram: Array,
        neg_gradient: Array,
        factor: Array,
        relaxation: float,
        penalty_scales: Array = None,
    ) -> Array:
        if penalty_scales is None:
            penalty_scales = tl.mean(diagonals(gram), axis=1)
        return on_host(self.update, gram, neg_gradient, factor, penalty_scales)


class Penalty(Structure):
    """Adds Σ rateᵣ ‖component r‖² to the squared error, and constrains only signs."""

    takes = float
    #: Whether shrinking the components is its purpose, and not a side effect.
    shrinks_by_design: ClassVar[bool] = False

    def rates(self, units: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """The penalty's derivative in each component's energy, given unit vectors."""
        raise NotImplementedError

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        return self.clip(factor)


def diagonals(gram: Array) -> Array:
    """The Gram diagonals: rank × length, or rank × 1 if all rows have one `gram`."""
    return tl.einsum("irr->ri", gram.reshape(-1, *gram.shape[-2:])).real


def relative_weights(
    gram: np.ndarray, factor: np.ndarray, penalty_scales: np.ndarray
) -> np.ndarray:
    weights = diagonals(gram) / (penalty_scales[:, None] + TINY)
    return np.broadcast_to(weights.clip(1 / _WEIGHT_RANGE, _WEIGHT_RANGE), factor.shape)


def hals(
    gram: Array,
    neg_gradient: Array,
    factor: Array,
    step: ComponentStep,
    passes: int = _PASSES,
) -> Array:
    """Run `passes` passes of HALS. The factor may be a stack of several starts'."""
    rank, shared = factor.shape[-2], gram.ndim == factor.ndim
    scales = diagonal(gram)[..., None]
    coupling = gram / scales - constant(np.eye(rank), factor)
    scales = scales if shared else scales[..., 0].mT
    target = factor + neg_gradient / scales + times(coupling, factor)

    def update_component(iteration: int, rows: Array) -> Array:
        component = iteration % rank
        own, couplings = (..., component, slice(None)), coupling[..., component, :]
        if not shared:
            others = tl.einsum("...ir,...ri->...i", couplings, rows)
        elif rows.ndim == 2:
            others = couplings @ rows
        else:
            others = (couplings[:, None] @ rows)[:, 0]
        return tl.index_update(
            rows, own, step(component, target[own] - others, rows[own])
        )

    return repeat(passes * rank, update_component, tl.copy(factor))


@compiled()
def _non_negative(
    gram: Array, neg_gradient: Array, factor: Array, relaxation: float
) -> Array:
    """A projected Newton step with an exact line search, then one pass of HALS.

    HALS alone converges slowly if components are collinear, as non-negative ones tend
    to be. The Newton step excludes the active set: the zeros whose gradient is not
    negative.
    """
    zero, inactive = 0 * factor[..., :1, :], (factor > 0) | (neg_gradient > 0)
    newton = solve(gram, neg_gradient * inactive) * inactive
    step = tl.maximum(factor + relaxation * newton, zero) - factor
    moved = times(gram, step)
    length = (step * neg_gradient).sum(-2) / (abs((step * moved).sum(-2)) + TINY)
    length = tl.clip(relaxation * length[..., None, :], 0.0, 1.0)
    factor, neg_gradient = factor + length * step, neg_gradient - length * moved
    zero = zero[..., 0, :]
    return hals(gram, neg_gradient, factor, lambda _, x, __: tl.maximum(x, zero), 1)
