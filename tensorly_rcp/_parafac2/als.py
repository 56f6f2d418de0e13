"""One iteration of direct fitting (Kiers, ten Berge and Bro, 1999).

The model is Xₖ ≈ Pₖ H Dₖ Cᵀ, with orthonormal Pₖ and Dₖ = diag(A[k]). Given the Pₖ, it
is a CP model with the factors A, H and C of the projected slices Yₖ = Pₖᵀ Xₖ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import TINY, Factors, diagonal, gram, gram_product, hadamard
from .._solvers import stabilizer, stopping
from .._solvers.constraints import NonNegative
from .._solvers.loop import Iterate, Move, Step
from .._solvers.stacking import stacked, unstacked
from .core import Core

Update = Callable[..., np.ndarray]

# Each stacked run holds several copies of the core.
_MOST_STACKED = 8


@dataclass(frozen=True)
class DirectFitting(Step):
    core: Core
    #: The update rule of each mode that is fitted.
    updates: Mapping[int, Update]
    #: The CP sweeps per iteration.
    sweeps: int

    def iteration(self, factors: Factors, loading: np.ndarray) -> tuple:
        """The next factors, and their squared error. `loading` is the ridge."""
        core, factors = self.core, list(factors)
        # Step 1: given A, H and C, each Pₖ solves an orthogonal Procrustes problem.
        projections = core.projections(factors)
        projected = projections.mT @ core.slices
        # Step 2: given the Pₖ, make sweeps of CP-ALS on the projected slices.
        grams = list(map(gram, factors))
        for _ in range(self.sweeps):
            for mode, update in self.updates.items():
                system = gram_product(grams, without=mode) * (1 + loading)
                neg_gradient = self._mttkrp(projected, factors, mode)
                neg_gradient -= system @ factors[mode]
                factors[mode] = update(damped(system), neg_gradient, factors[mode], 1.0)
                grams[mode] = gram(factors[mode])
        # Step 3: evaluate the loss, Σ ‖Xₖ − Pₖ H Dₖ Cᵀ‖².
        return factors, core.residuals(factors, projections).sum(-1)

    def is_non_negative(self, mode: int) -> bool:
        return isinstance(self.updates.get(mode), NonNegative)

    def _mttkrp(self, projected: np.ndarray, factors: Factors, mode: int) -> np.ndarray:
        a, h, c = factors
        unfolded = projected.reshape(*a.shape[:-2], a.shape[-1], -1)
        if mode == 0:
            outer = h[..., None] * self.core.lower(c)[..., None, :]
            return outer.reshape(*h.shape[:-1], -1) @ unfolded.mT
        summed = (a @ unfolded).reshape(*h.shape, -1)
        if mode == 1:
            return np.vecdot(summed, self.core.lower(c)[..., None, :])
        return self.core.lift((h[..., None, :] @ summed)[..., 0, :])

    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        return self.together([Move(current, previous, momentum, strength)])[0]

    def together(self, moves: Sequence[Move]) -> list[Iterate]:
        if len(moves) > _MOST_STACKED:
            half = len(moves) // 2
            return self.together(moves[:half]) + self.together(moves[half:])
        starts = [self._start(move) for move in moves]
        if len(moves) == 1:
            results = [self.iteration(*starts[0])]
        else:
            results = list(unstacked(self.iteration(*stacked(starts, None))))
        pairs = zip(results, moves)
        return [self._iterate(new, squared, m.current) for (new, squared), m in pairs]

    def _start(self, move: Move) -> tuple[Factors, np.ndarray]:
        """The extrapolated factors, and the ridge."""
        current, previous, momentum, strength = move
        pairs = zip(current.factors, previous)
        factors = [now + momentum * (now - before) for now, before in pairs]
        return factors, self.loading(current, strength)

    def loading(self, model: Iterate, strength: float) -> np.ndarray:
        """The stabilizer's ridge, as a fraction of each entry of a Gram matrix."""
        if not strength or model.energies is None:
            return np.diag(np.zeros(len(model.factors[0])))
        rate = stabilizer.exchange_rate(
            model.error, strength * model.regularizer, model.cancellation
        )
        fractions, scale = model.energies / self.core.energy, rate * model.error
        return np.diag(stabilizer.diagonal_loading(fractions, 3, strength * scale))

    def measure(self, factors: Factors) -> Iterate:
        squared = self.core.residuals(factors, self.core.projections(factors)).sum()
        return self._iterate(factors, squared, Iterate(factors))

    def _iterate(self, factors: Factors, squared: float, before: Iterate) -> Iterate:
        """A model with the measures that the loop needs."""
        energy = self.core.energy
        products = hadamard(map(gram, factors))
        energies, error = diagonal(products), float(squared / energy) ** 0.5
        return Iterate(
            factors,
            error,
            error,
            float(stabilizer.regularizer(energies / energy, 3)),
            float(energies.sum() / (abs(products.sum()) + TINY)),
            energies,
            # H is left out, since it can rotate against the Pₖ at no cost.
            turn=stopping.turn(before.factors[::2], factors[::2]),
            rounding=1e-15,
        )


def damped(system: np.ndarray) -> np.ndarray:
    """Gram matrices that are never singular. The fixed points stay the same."""
    identity = np.eye(system.shape[-1])
    return system * (1 + 1e-13 * identity) + TINY * identity
