"""Starts (initial factors), and the components of a residual, computed on a core."""

from collections.abc import Iterator

import numpy as np

from ..._backend import compiled
from ..._linalg import Factors
from ..._operands.dense.compressed import Bases, Compressed, lift, lower
from ..._operands.dense.tensor import Dense
from ..._solvers import algebraic, components
from ..._solvers.constraints.feasibility import feasible
from ..._solvers.sweep import Sweep
from .. import policy
from .base import Strategy


def starts_on_core(
    strategy: Strategy, compressed: Compressed, sweep: Sweep, rng: np.random.Generator
) -> Iterator[Factors]:
    """Yield starts without end, in the coordinates of `sweep`, which is on the core.

    Those from a generalized eigenproblem (GEVD) and from the singular vectors come
    first, as `init` allows, and then random ones.
    """
    options = strategy.options
    names = [options.init] if options.init in ("svd", "gevd") else []
    if options.init == "auto":
        names = list(options.method.starts)
        if not options.plan.modes and options.n_starts is None:
            rng = np.random.default_rng(policy.FIXED_SEED)
    assert isinstance(sweep.operand, Compressed)
    bases, energy = sweep.operand.bases, compressed.core.energy
    # Under constraints, surplus components that duplicate one converge very slowly.
    # So if the core's numerical rank is below the rank, the first start has no more.
    constrained = options.init == "auto" and any(options.constraints)
    if constrained and (
        reduced := algebraic.numerical_rank_start(compressed.core, options.rank)
    ):
        yield rescaled_start(strategy, lift(reduced, bases), energy)
    for name, start in algebraic.named_starts(compressed, options.rank, names, rng):
        factors = rescaled_start(strategy, lift(start, bases), energy)
        yield (
            factors if name == "gevd" else options.method.prepare_start(sweep, factors)
        )


def rescaled_start(strategy: Strategy, start: Factors, energy: float) -> Factors:
    """Make a start feasible, scale it to `energy`, and put in the fixed factors."""
    factors = algebraic.balanced(feasible(start, strategy.options.constraints), energy)
    given, fixed = strategy.given_start(), strategy.options.fixed_modes
    return [given[m] if given and m in fixed else f for m, f in enumerate(factors)]


def components_on_core(
    core: Dense, bases: Bases, solution: Factors, count: int
) -> tuple[Factors, np.ndarray]:
    """The strongest rank-one components of the core's residual, and their energies.

    `bases` map the core's coordinates to those of `solution` and of the result.
    """
    found, energy = components.strongest(_residual(core, solution, bases), count)
    return lift(found, bases), energy


@compiled()
def _residual(core: Dense, solution: Factors, bases: Bases) -> Dense:
    return Dense(core.array - core.model(lower(solution, bases)), core.axes)
