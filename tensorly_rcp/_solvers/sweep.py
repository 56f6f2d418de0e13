"""One sweep over the modes, on any operand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from .._backend import Array, compiled
from .._linalg import TINY, Factors, balance, conj, constant, epsilon, gram, hadamard
from .._operands.base import Operand
from . import hals
from .loop import Iterate

# Where momentum helps, so does stepping past each mode's own optimum
# (over-relaxation), by this share of the momentum.
_OVERSHOOT = 0.28


@dataclass(frozen=True)
class Rules:
    """Which factors a sweep updates, in what order, and how."""

    update: Callable[..., Array]
    modes: tuple[int, ...]
    non_negative: tuple[int, ...]


@dataclass(frozen=True)
class Sweep:
    """The step of the solver loop. `ridge` is the weight of the L2 penalty."""

    operand: Operand
    rules: Rules
    ridge: float = 0.0

    def __call__(self, current: Factors, previous: Factors, momentum: float) -> Iterate:
        operand = self.operand
        factors, change, terms = _sweep(
            operand, current, previous, momentum, self.ridge or None, self.rules
        )
        squared = operand.energy + float(change)
        if operand.has_gaps or not operand.resolves(squared, float(terms)):
            return self.measure(factors)
        return self._iterate(factors, squared)

    def measure(self, factors: Factors) -> Iterate:
        """Evaluate a model directly."""
        return self._iterate(factors, self.operand.residual(factors))

    def _iterate(self, factors: Factors, squared: float) -> Iterate:
        if not math.isfinite(squared):
            raise ValueError(
                "The fit overflowed; give init, l2_reg and tensor comparable scales."
            )
        error = self.operand.relative(squared)
        if not self.ridge:
            return Iterate(factors, error, error)
        penalty = self.ridge * float(_squared_entries(factors, self.rules.modes))
        return Iterate(factors, error, self.operand.relative(squared + penalty))


@compiled("modes")
def _squared_entries(factors: Factors, modes: tuple[int, ...]) -> Array:
    return sum(tl.sum(tl.abs(factors[mode]) ** 2) for mode in modes)


@compiled("modes")
def extrapolate(
    current: Factors, previous: Factors, momentum: float, modes: tuple[int, ...]
) -> Factors:
    factors = list(current)
    for mode in modes:
        factors[mode] = current[mode] + momentum * (current[mode] - previous[mode])
    return factors


@compiled("rules")
def _sweep(
    operand: Operand,
    current: Factors,
    previous: Factors,
    momentum: float,
    ridge: float | None,
    rules: Rules,
) -> tuple[Factors, Array, Array]:
    """Return the new factors, ‖X̂‖² − 2⟨X, X̂⟩, and the energy of the components."""
    factors = extrapolate(current, previous, momentum, rules.modes)
    grams = [gram(factor) for factor in factors]
    identity = constant(np.eye(len(factors[0])), factors[0])
    # Damping the step just above rounding keeps singular systems solvable, and
    # moves no fixed point.
    damping, floor = (
        1 + identity * max(4 * epsilon(operand.like), 1e-13),
        identity * TINY,
    )
    stride = 1 + _OVERSHOOT * momentum
    for mode, product in operand.filled(factors).mttkrps(factors, rules.modes):
        others = hadamard(grams[:mode] + grams[mode + 1 :])
        system = others if ridge is None else others + ridge * identity
        descent = product - tl.matmul(system, factors[mode])
        update = hals.update if mode in rules.non_negative else rules.update
        factors[mode] = update(system * damping + floor, descent, factors[mode], stride)
        grams[mode] = gram(factors[mode])
    overlaps = others * grams[mode]
    change = tl.sum(overlaps) - 2 * tl.sum(conj(factors[mode]) * product)
    if ridge is not None:
        # The penalty is least with equal norms, which ALS alone nears very slowly.
        factors = balance(factors, rules.modes)
    return factors, change.real, tl.trace(overlaps).real
