"""One sweep of alternating least squares (ALS; Kolda and Bader, 2009).

A sweep is one ALS iteration, steps 4 to 10 of the paper's Algorithm 2. For each mode in
turn it solves the normal equations, which for the first of three modes are

    A (CᵀC ∗ BᵀB + D) = X₍₁₎ (C ⊙ B).

The right side is the MTTKRP (matricized tensor times Khatri-Rao product). It comes from
the operand, which is the data or its compressed core in whatever form that is stored.
With missing entries or weights, the operand also gives each row of A its own Gram
matrix. The diagonal matrix D holds the ridges of `stabilizer` and of any penalties.

The paper normalizes each factor (steps 5, 7, 9 and 10). That does not change the model,
so here the weights stay in the factors. Factors are stored transposed; see `_linalg`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, compiled, compiles, to_floats
from .._linalg import (
    TINY,
    Factors,
    balance,
    constant,
    diagonal,
    gram,
    gram_product,
    hadamard,
    inner,
    side_by_side,
    times,
)
from .._operands.base import Equations, Operand
from . import stabilizer, stopping
from .constraints import Penalty, Structure, penalties
from .constraints.row_blocks import is_majorizer, joined
from .loop import Iterate, Move, Step
from .mixed_precision import in_either_precision
from .stacking import stacked, unstacked

# Where extrapolation helps, so does stepping past each mode's optimum (successive
# over-relaxation). The relaxation is 1 plus this fraction of the momentum.
_OVER_RELAXATION = 0.28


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


class Constants(NamedTuple):
    """The quantities that are the same in every sweep of every run."""

    #: Converts a component's energy into a fraction of the data's energy.
    per_energy: float
    #: The operand's mean weight per entry.
    mean_weight: float
    #: The weight of the caller's L2 penalty; None if there is none.
    ridge: float | None
    identity: Array
    #: Each system is multiplied elementwise by `damping`, and `floor` is added, so that
    #: it is never singular.
    damping: Array
    floor: Array


class State(NamedTuple):
    """One run's input to a sweep."""

    current: Factors
    previous: Factors
    energies: Array
    momentum: float
    #: The stabilizer's strength times the current error.
    ridge_scale: float


class Swept(NamedTuple):
    """The output of a sweep, whose scalars are still on the device."""

    factors: Factors
    energies: Array
    #: The turn, followed by the three scalars of `_sizes`.
    scalars: tuple
    #: ‖X̂‖² − 2⟨X, X̂⟩; None if the normal equations do not determine it.
    change: Array | None


@dataclass(frozen=True)
class Sweep(Step):
    """The step of the solver loop. `ridge` is the weight of the L2 penalty."""

    operand: Operand
    rules: Rules
    ridge: float = 0.0
    #: How many numbers a stack of runs may hold.
    workspace: float = field(default=0.0, kw_only=True)
    #: Whether it multiplies in single precision where that suffices.
    mixed: bool = field(default=False, kw_only=True)

    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        return self.together([Move(current, previous, momentum, strength)])[0]

    def together(self, moves: Sequence[Move]) -> list[Iterate]:
        if self.mixed:
            return in_either_precision(self._in_precision, moves)
        rank = len(moves[0].previous[0])
        if len(moves) == 1 or not self.stacks:
            alone = (self.swept(self.state(m), self._constants(rank)) for m in moves)
            return [self.finish(m.current, one) for m, one in zip(moves, alone)]
        # A run holds about ten copies of its factors, and partial products.
        each = 10 * rank * sum(self.operand.shape) + self.operand.cost(rank) / 10
        if len(moves) * each > self.workspace:
            half = len(moves) // 2
            return self.together(moves[:half]) + self.together(moves[half:])
        states = stacked(list(map(self.state, moves)), self.operand.like)
        swept = self.swept(states, self._constants(rank))
        return [self.finish(m.current, one) for m, one in zip(moves, unstacked(swept))]

    @property
    def stacks(self) -> bool:
        """Whether one sweep can serve several runs; see `stacking`."""
        # A compiled sweep makes few calls anyway, and would be compiled again for each
        # number of runs.
        return self.operand.stacks and not (self.rules.structures or compiles())

    def state(self, move: Move) -> Any:
        current, previous, momentum, strength = move
        energies = current.energies
        if energies is None:
            # The stabilizer needs the energies, so it is off in the first sweep.
            energies = constant(np.ones(len(previous[0])), previous[0].real)
            strength = 0.0
        ridge_scale = 0.0
        if strength:
            misfit = current.misfit if current.misfit < math.inf else current.penalized
            rate = stabilizer.exchange_rate(
                misfit, strength * current.regularizer, current.cancellation
            )
            ridge_scale = strength * rate * self.effective_error(current)
        return State(current.factors, previous, energies, momentum, ridge_scale)

    def effective_error(self, current: Iterate) -> float:
        """The error to which the stabilizer's ridge is proportional."""
        return current.penalized

    def swept(self, state: Any, constants: Constants) -> Any:
        """Run the sweep on one `state`, or on a stack of them."""
        return run_sweep(self.operand, self.rules, state, constants)

    def finish(self, before: Iterate, swept: Any) -> Iterate:
        """Read a sweep's scalars from the device, and evaluate its model."""
        operand, (factors, energies, scalars, change) = self.operand, swept
        rounding = 0.0
        if change is None:
            (turn, *sizes), squared = to_floats(scalars), operand.residual(factors)
        else:
            change, turn, *sizes = to_floats([change, *scalars])
            squared = operand.energy + change
            components = sizes[0] * operand.mean_weight
            if operand.resolves(squared, components):
                lost = operand.epsilon * max(operand.energy, components)
                rounding = operand.relative(squared) * lost / (2 * squared)
            else:
                squared = operand.residual(factors)
        turn = 1.0 if before.energies is None else turn
        new = self._iterate(factors, squared, energies, sizes)
        return new._replace(turn=turn, rounding=rounding)

    @property
    def plain(self) -> "Sweep":
        """The same sweep with no learned prior."""
        return self

    def measure(self, factors: Factors) -> Iterate:
        """Evaluate a model directly."""
        return self.with_error(factors, self.operand.residual(factors))

    def precisely(self, model: Iterate) -> Iterate:
        """One of its iterates, with an error that has double precision."""
        if not model.is_single:
            return model
        error, penalized = self.measure(model.factors)[1:3]
        return model._replace(error=error, penalized=penalized, is_single=False)

    def with_error(self, factors: Factors, squared: float) -> Iterate:
        """The iterate of a model whose squared error is known."""
        energies, *sizes = _measure(factors, self._per_energy)
        return self._iterate(factors, squared, energies, to_floats(sizes))

    @functools.cached_property
    def _in_precision(self) -> Callable[[bool], "Sweep"]:
        unmixed = replace(self, mixed=False)
        return functools.cache(
            lambda single: replace(unmixed, operand=unmixed.operand.narrowed(single))
        )

    @functools.cached_property
    def _per_energy(self) -> float:
        return self.operand.mean_weight * self.operand.relative(1.0) ** 2

    @functools.cached_property
    def _constants(self) -> Callable[[int], Constants]:
        """The constants for a rank, cached because making them outweighs using them."""
        like = self.operand.like
        numbers = self._per_energy, self.operand.mean_weight, self.ridge or None
        # Damping the step just above the rounding level keeps singular systems
        # solvable, and does not change the fixed points.
        damping = max(4 * self.operand.epsilon, 1e-13)

        @functools.cache
        def constants(rank: int) -> Constants:
            eye = np.eye(rank)
            matrices = (constant(m, like) for m in (eye, 1 + damping * eye, TINY * eye))
            return Constants(*numbers, *matrices)

        return constants

    def _iterate(
        self, factors: Factors, squared: float, energies: Array, sizes: list[float]
    ) -> Iterate:
        if not math.isfinite(squared):
            raise ValueError(
                "The fit overflowed; give init, l2_reg and tensor comparable scales."
            )
        error = self.operand.relative(squared)
        penalty = penalties.total(self.rules.penalties, factors)
        penalty *= self.operand.mean_weight
        if self.ridge:
            penalty += self.ridge * float(_squared_entries(factors, self.rules.modes))
        penalized = self.operand.relative(squared + penalty) if penalty else error
        components, model, regularizer = sizes
        cancellation = components / (abs(model) + TINY)
        return Iterate(factors, error, penalized, regularizer, cancellation, energies)


def _sizes(products: Array, order: int, per_energy: float) -> tuple:
    """The components' energies, their sum, the model's energy, and the regularizer.

    `products` holds the inner products between the components.
    """
    energies = diagonal(products)
    regularizer = stabilizer.regularizer(energies * per_energy, order)
    return energies, energies.sum(-1), products.sum((-2, -1)).real, regularizer


@compiled()
def _measure(factors: Factors, per_energy: float) -> tuple:
    return _sizes(hadamard(map(gram, factors)), len(factors), per_energy)


@compiled("modes")
def _squared_entries(factors: Factors, modes: tuple[int, ...]) -> Array:
    return sum(inner(factors[mode], factors[mode]) for mode in modes)


@compiled("rules")
def run_sweep(
    operand: Operand, rules: Rules, state: State, constants: Constants
) -> Swept:
    """Steps 4 to 10 of the paper's Algorithm 2, from an extrapolated model."""
    order, per_energy = len(state.current), constants.per_energy
    relaxation = 1 + _OVER_RELAXATION * state.momentum
    loading = constants.identity * stabilizer.diagonal_loading(
        state.energies[..., None, :] * per_energy,
        order,
        state.ridge_scale * constants.mean_weight,
    )
    factors = _extrapolated(state, rules.modes)
    grams = list(map(gram, factors))
    # This iterator is lazy, so each mode's MTTKRP uses the factors updated before it.
    equations = operand.equations(factors, rules.modes)
    if rules.structures:
        equations = joined(equations, factors, rules.structures)

    for count, (mode, blocks) in enumerate(_by_mode(equations, factors), 1):
        others = gram_product(grams, without=mode)
        ridge, update = _regularized(rules, factors, mode, others, loading, constants)
        is_last = count == len(rules.modes)
        factors[mode], change = _solve_mode(
            blocks, others, ridge, update, relaxation, constants, is_last
        )
        grams[mode] = gram(factors[mode])

    energies, *sizes = _sizes(others * grams[mode], order, per_energy)
    if constants.ridge is not None or rules.structures:
        # The L2 penalty is smallest with equal norms in all modes, which ALS alone
        # approaches very slowly. And a constraint may shrink a vector in every sweep,
        # while the component's other vectors grow to compensate.
        factors = balance(factors, rules.modes)
    turn = stopping.largest_turn(
        state.current, factors, state.energies, energies, per_energy
    )
    return Swept(factors, energies, (turn, *sizes), change)


def _solve_mode(
    blocks: Iterable[tuple],
    others: Array,
    ridge: Array,
    update: Callable[..., Array],
    relaxation: float,
    constants: Constants,
    is_last: bool,
) -> tuple[Array, Array | None]:
    """One mode's new factor and, for the last mode, `Swept.change`."""
    solved, changes = [], []
    for old, mttkrp, row_grams in blocks:
        plain = others if row_grams is None else row_grams
        system = plain + (ridge[..., None, :, :] if plain.ndim > ridge.ndim else ridge)
        neg_gradient = mttkrp - times(system, old)
        system = system * constants.damping + constants.floor
        new = update(system, neg_gradient, old, relaxation)
        solved.append(new)
        if is_last and not is_majorizer(row_grams):
            changes.append(inner(new, times(plain, new) - 2 * mttkrp))
    return side_by_side(solved), sum(changes) if changes else None


def _extrapolated(state: State, modes: tuple[int, ...]) -> Factors:
    return [
        now + state.momentum * (now - before) if mode in modes else now
        for mode, (now, before) in enumerate(zip(state.current, state.previous))
    ]


def _regularized(
    rules: Rules,
    factors: Factors,
    mode: int,
    others: Array,
    loading: Array,
    constants: Constants,
) -> tuple[Array, Callable[..., Array]]:
    """The diagonal matrix D of a mode's normal equations, and its update rule."""
    ridge, update = others * loading, rules.updates[rules.modes.index(mode)]
    if constants.ridge is not None:
        ridge = ridge + constants.ridge * constants.identity
    if rules.penalties:
        penalty_scales = diagonal(others) * constants.mean_weight
        own, update = penalties.with_penalties(
            rules.penalties, factors, mode, penalty_scales, update
        )
        ridge = ridge + constants.identity * own
    return ridge, update


def _by_mode(
    equations: Iterator[Equations], factors: Factors
) -> Iterator[tuple[int, Iterable[tuple]]]:
    """Yield each mode with its row blocks, as (factor rows, MTTKRP, Gram matrices).

    A mode has several blocks only if the Gram matrices of all rows do not fit in
    memory.
    """

    def blocks(factor: Array, mttkrp: Array, grams: Array) -> Iterator[tuple]:
        done = 0
        while done < factor.shape[1]:
            if done:
                _, mttkrp, grams = next(equations)
            yield factor[:, done : done + mttkrp.shape[1]], mttkrp, grams
            done += mttkrp.shape[1]

    for mode, mttkrp, grams in equations:
        own = factors[mode], mttkrp, grams
        rows = [own] if mttkrp.shape == own[0].shape else blocks(*own)
        del own, mttkrp, grams
        yield mode, rows
