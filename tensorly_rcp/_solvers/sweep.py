"""One sweep over the modes, on any operand."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._backend import Array, compiled
from .._linalg import (
    TINY,
    Factors,
    balance,
    constant,
    gram,
    hadamard,
    inner,
    overlaps,
    times,
)
from .._operands.base import Operand
from . import stabilizer
from .constraints import Penalty, Structure, penalties
from .constraints.pieces import joined
from .loop import Iterate

# Where momentum helps, so does stepping past each mode's own optimum
# (over-relaxation), by this share of the momentum.
_OVERSHOOT = 0.28


@dataclass(frozen=True)
class Rules:
    """Which factors a sweep updates, in what order, and how."""

    modes: tuple[int, ...]
    updates: tuple[Callable[..., Array], ...]

    @functools.cached_property
    def structures(self) -> dict[int, Structure]:
        pairs = zip(self.modes, self.updates)
        return {mode: rule for mode, rule in pairs if isinstance(rule, Structure)}

    @functools.cached_property
    def penalties(self) -> penalties.Penalties:
        return {m: s for m, s in self.structures.items() if isinstance(s, Penalty)}

    @property
    def needs_host(self) -> bool:
        return bool(self.structures)


class _Weights(NamedTuple):
    """The numbers that steer one sweep."""

    momentum: float
    #: The stabilizer's strength times the current loss.
    pull: float
    #: Turns a term's energy into its share of the data's.
    per_energy: float
    #: The operand's mean weight per entry.
    density: float
    #: The caller's penalty; None if there is none.
    ridge: float | None


@dataclass(frozen=True)
class Sweep:
    """The step of the solver loop. `ridge` is the weight of the L2 penalty."""

    operand: Operand
    rules: Rules
    ridge: float = 0.0

    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        arguments = self.arguments(current, previous, momentum, strength)
        return self.finish(*run_sweep(self.operand, self.rules, *arguments))

    def arguments(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> tuple:
        """What `run_sweep` takes after the operand and the rules."""
        energies = current.energies
        if energies is None:
            energies, strength = _unknown(len(previous[0]), previous[0]), 0.0
        pull = strength * current.loss if strength else 0.0
        weights = _Weights(
            momentum, pull, self._per_energy, self.operand.density, self.ridge or None
        )
        matrices = self._matrices(len(energies))
        return current.factors, previous, energies, weights, matrices

    def finish(self, factors: Factors, change: Array, sizes: tuple) -> Iterate:
        """The iterate from what `run_sweep` returns."""
        operand = self.operand
        squared = operand.energy + float(change)
        if not operand.resolves(squared, float(sizes[1]) * operand.density):
            squared = operand.residual(factors)
        return self._iterate(factors, squared, sizes)

    @property
    def plain(self) -> "Sweep":
        """The same sweep with no learned prior."""
        return self

    def measure(self, factors: Factors) -> Iterate:
        """Evaluate a model directly."""
        return self.with_error(factors, self.operand.residual(factors))

    def with_error(self, factors: Factors, squared: float) -> Iterate:
        """The iterate of a model whose squared error is known."""
        return self._iterate(factors, squared, _measure(factors, self._per_energy))

    @functools.cached_property
    def _per_energy(self) -> float:
        return self.operand.density * self.operand.relative(1.0) ** 2

    @functools.cached_property
    def _matrices(self) -> Callable[[int], tuple[Array, ...]]:
        """Per rank, the constants of a sweep, which are dearer to make than to use."""
        like = self.operand.like
        # Damping the step just above rounding keeps singular systems solvable, and
        # moves no fixed point.
        damping = max(4 * self.operand.epsilon, 1e-13)

        @functools.cache
        def matrices(rank: int) -> tuple[Array, ...]:
            eye = np.eye(rank)
            return tuple(
                constant(m, like) for m in (eye, 1 + damping * eye, TINY * eye)
            )

        return matrices

    def _iterate(self, factors: Factors, squared: float, sizes: tuple) -> Iterate:
        if not math.isfinite(squared):
            raise ValueError(
                "The fit overflowed; give init, l2_reg and tensor comparable scales."
            )
        error = self.operand.relative(squared)
        penalty = self.operand.density * penalties.total(self.rules.penalties, factors)
        if self.ridge:
            penalty += self.ridge * float(_squared_entries(factors, self.rules.modes))
        loss = self.operand.relative(squared + penalty) if penalty else error
        energies, terms, model, bulk = sizes
        cancellation = float(terms) / (abs(float(model)) + TINY)
        return Iterate(factors, error, loss, float(bulk), cancellation, energies)


def _unknown(rank: int, like: Array) -> Array:
    return constant(np.ones(rank), like.real)


def _sizes(products: Array, order: int, per_energy: float) -> tuple:
    """From the terms' products: their energies, the sum, the model's, and the bulk."""
    energies = products.diagonal().real
    bulk = stabilizer.bulk(energies * per_energy, order)
    return energies, energies.sum(), products.sum().real, bulk


@compiled()
def _measure(factors: Factors, per_energy: float) -> tuple:
    return _sizes(hadamard(map(gram, factors)), len(factors), per_energy)


@compiled("modes")
def _squared_entries(factors: Factors, modes: tuple[int, ...]) -> Array:
    return sum(inner(factors[mode], factors[mode]) for mode in modes)


def _change(grams: Array, product: Array, factor: Array) -> Array:
    """‖X̂‖² − 2⟨X, X̂⟩ over some rows of one mode, from their normal equations."""
    return inner(factor, times(grams, factor) - 2 * product)


@compiled("rules")
def run_sweep(
    operand: Operand,
    rules: Rules,
    current: Factors,
    previous: Factors,
    energies: Array,
    weights: _Weights,
    matrices: tuple[Array, ...],
) -> tuple[Factors, Array, tuple]:
    """Return the new factors, ‖X̂‖² − 2⟨X, X̂⟩, and the terms' `_sizes`."""
    factors, order = list(current), len(current)
    for mode in rules.modes:
        step = current[mode] - previous[mode]
        factors[mode] = current[mode] + weights.momentum * step
    grams = list(map(gram, factors))
    identity, damping, floor = matrices
    pull = weights.pull * weights.density
    ridges = identity * stabilizer.inflation(energies * weights.per_energy, order, pull)
    stride = 1 + _OVERSHOOT * weights.momentum
    # Of a mode that comes in pieces: those solved, their length, and their change.
    pieces: list[Array] = []
    done, change = 0, 0.0
    equations = operand.equations(factors, rules.modes)
    if rules.structures:
        equations = joined(equations, factors, rules.structures)
    for mode, product, row_grams in equations:
        others = overlaps(grams, without=mode)
        plain = others if row_grams is None else row_grams
        system = plain + others * ridges
        if weights.ridge is not None:
            system = system + weights.ridge * identity
        old, change = factors[mode], change if done else 0.0
        if product.shape != old.shape:
            old = old[:, done : done + product.shape[1]]
        update = rules.updates[rules.modes.index(mode)]
        if rules.penalties:
            prices = others.diagonal().real * weights.density
            own, update = penalties.priced(
                rules.penalties, factors, mode, prices, update
            )
            system = system + identity * own
        descent = product - times(system, old)
        new = update(system * damping + floor, descent, old, stride)
        done += new.shape[1]
        if done < factors[mode].shape[1]:
            pieces.append(new)
            change = change + _change(plain, product, new)
            continue
        factors[mode] = tl.concatenate([*pieces, new], axis=1) if pieces else new
        grams[mode], pieces, done = gram(factors[mode]), [], 0
    change = change + _change(plain, product, new)
    if row_grams is not None and row_grams.ndim == 2:
        # That was only a bound, so the error has to be measured.
        change = math.nan
    sizes = _sizes(others * grams[mode], order, weights.per_energy)
    if weights.ridge is not None or rules.structures:
        # The penalty is least with equal norms, which ALS alone nears very slowly. A
        # structure may shrink a vector in every sweep, while the others make up for it.
        factors = balance(factors, rules.modes)
    return factors, change, sizes
