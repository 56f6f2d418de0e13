"""The starts of a search, with the preliminary fits that incomplete data needs.

The algebraic starts need a complete tensor, and an estimate of one is only as good as
the model that imputes it.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg import Factors, constant
from .._operands.dense.compressed import lift
from .._solvers import components, deflation
from .._solvers.constraints import signs_only
from . import policy
from .host import adopt_factors, on_host_if_small
from .restart import ridge_sweeps
from .solver import LeastSquaresSolver
from .strategies.base import Strategy
from .strategies.on_core import rescaled_start


def starts(strategy: Strategy, rng: np.random.Generator) -> Iterator[Factors]:
    """Yield starts without end, the caller's first and then the most promising."""
    options = strategy.options
    if given := strategy.given_start():
        yield given
    if strategy.starts_from_estimate and options.init == "auto" and options.n_iter_max:
        yield from _from_estimate(strategy, rng)
    yield from strategy.starts(rng)


def preliminary_fit(
    strategy: Strategy, limit: int, rng: np.random.Generator
) -> Factors:
    """Full-length factors after at most `limit` sweeps, with sign constraints only."""
    constraints = signs_only(strategy.options.constraints)
    strategy = strategy.with_options(tol=None, n_starts=1, constraints=constraints)
    with on_host_if_small(strategy) as local:
        run = LeastSquaresSolver(local).solve(next(starts(local, rng)), limit)
    return strategy.lift(adopt_factors(run.best.factors, strategy.data.like))


def better_start(
    strategy: Strategy, solution: Factors, rng: np.random.Generator
) -> Factors | None:
    """The algebraic start of the estimate from a solution, if it fits that better.

    Similar components make a swamp that sweeps hardly cross. An algebraic start avoids
    it, but only on an estimate that is far more precise than the first one was.
    """
    complete = strategy.on_estimate(solution)
    start = preliminary_fit(complete, policy.RESTART_SWEEPS, rng)
    new, old = (complete.sweep.measure(complete.lower(f)) for f in (start, solution))
    return start if new.error < old.error else None


def variations(
    solution: Factors, others: Iterator[Factors], rng: np.random.Generator
) -> Iterator[Factors]:
    """Yield the solution with components from other starts: each alone, then any half.

    A better minimum often shares most of its components with a good one.
    """
    rank = len(solution[0])
    for index, other in enumerate(others):
        chosen = [index] if index < rank else rng.permutation(rank)[: -(-rank // 2)]
        new = constant(np.isin(np.arange(rank), chosen)[:, None], solution[0])
        yield [new * a + (1 - new) * b for a, b in zip(other, solution)]


def _from_estimate(strategy: Strategy, rng: np.random.Generator) -> Iterator[Factors]:
    if unweighted := strategy.without_weights():
        # Weights discount noise, but can also obscure structure.
        yield preliminary_fit(unweighted, policy.PRELIMINARY_SWEEPS, rng)
    # The estimate from a rank-one fit is far better than that from the mean.
    rank_one = _rank_one_fit(strategy)
    complete = strategy.on_estimate(rank_one)
    yield preliminary_fit(complete, policy.RESTART_SWEEPS, rng)
    yield _split(strategy, rank_one, rng)
    random = complete.with_options(init="random")
    yield from map(random.lift, random.starts(rng))


def _split(strategy: Strategy, rank_one: Factors, rng: np.random.Generator) -> Factors:
    """Random parts of one component, for data whose components are much alike.

    With few entries observed, an estimate does not show how they differ.
    """
    data, rank = strategy.sweep.operand, strategy.options.rank
    parts = [f * constant(rng.random((rank, f.shape[1])), f) for f in rank_one]
    return rescaled_start(strategy, parts, data.energy / data.mean_weight)


def _rank_one_fit(strategy: Strategy) -> Factors:
    """Fit one component to the observed entries, from a first estimate's strongest."""
    assert strategy.mask_stats
    estimate = strategy.on_estimate(strategy.mask_stats.mean).compression.approximation
    start = lift(components.strongest(estimate.core, 1)[0], estimate.bases)
    return ridge_sweeps(LeastSquaresSolver(strategy), start, deflation.START_SWEEPS)
