"""One sweep over the modes, on any operand."""

import math
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from .._backend import Array, compiled
from .._linalg import TINY, Factors, balance, conj, constant, epsilon, gram, hadamard
from ..operands.base import Operand
from . import als, bcd, hals
from .loop import Iterate

_UNCONSTRAINED = {"als": als, "bcd": bcd, "deflation": als}
# Where momentum helps, so does stepping past each mode's own optimum
# (over-relaxation), by this share of the momentum.
_OVERSHOOT = 0.28


@dataclass(frozen=True)
class Rules:
    """Which factors a sweep updates, in what order, and how."""

    method: str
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
    # A pull towards the old factor, just above rounding, keeps singular systems
    # solvable and moves no fixed point.
    identity = constant(np.eye(len(grams[0])), grams[0])
    pull, floor = identity * max(4 * epsilon(operand.like), 1e-13), identity * TINY
    for mode, product in operand.filled(factors).mttkrps(factors, rules.modes):
        others = hadamard(grams[:mode] + grams[mode + 1 :])
        damping = others * pull + floor
        system = others + (damping if ridge is None else damping + ridge * identity)
        rule = hals if mode in rules.non_negative else _UNCONSTRAINED[rules.method]
        old = factors[mode]
        new = rule.update(system, product + tl.matmul(damping, old), old)
        if rule is not hals:
            new = new + _OVERSHOOT * momentum * (new - old)
        factors[mode], grams[mode] = new, gram(new)
    overlaps = others * grams[mode]
    change = tl.sum(overlaps) - 2 * tl.sum(conj(factors[mode]) * product)
    if ridge is not None:
        # The penalty is least with equal norms, which ALS alone nears very slowly.
        factors = balance(factors, rules.modes)
    return factors, change.real, tl.trace(overlaps).real
