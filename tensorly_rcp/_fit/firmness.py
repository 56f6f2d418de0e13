"""Let the data say whether the stabilizer was too firm for it, or not firm enough."""

from dataclasses import replace

import numpy as np

from .._linalg import TINY
from .._solvers.loop import EXACT
from . import policy
from .attempts import Attempt, solved
from .repair import diagnose
from .routes.base import Route


def settled(
    route: Route, best: Attempt, rng: np.random.Generator, limit: int
) -> tuple[Route, Attempt]:
    """The route with the firmness that suits the data, and the solution on it."""
    if best.salience is None or not route.schedule.strength:
        return route, best
    faint = best.salience < policy.FAINT
    if _held_back(route, best, faint):
        free = replace(route, firmness=0.0)
        trial = solved(free, best.run.best.factors, limit)
        # Cancellation that is really in the data fits significantly better, and has
        # a limit or leaves nothing but noise. Terms that diverge do neither.
        before, after = best.run.best, trial.run.best
        if after.loss < before.loss * (1 - route.share * policy.RESOLVED) and (
            after.cancellation < policy.NEAR_NOISE * before.cancellation
            or diagnose(free, trial.run).salience < 1
        ):
            return free, trial
    return _tamed(route, best, faint, rng, limit)


def _held_back(route: Route, attempt: Attempt, faint: bool) -> bool:
    """Whether the stabilizer may be all that stands between a model and the noise."""
    run, best = attempt.run, attempt.run.best
    # The penalty over the error bounds what could be gained, and that generously.
    stake = run.strength * best.bulk / (best.loss + TINY)
    if best.loss < EXACT or stake < route.share:
        return False
    cancels = best.cancellation > policy.SOME_CANCELLATION
    return stake > 1 or route.is_noise(run) or (faint and cancels)


def _tamed(
    route: Route, best: Attempt, faint: bool, rng: np.random.Generator, limit: int
) -> tuple[Route, Attempt]:
    """Stabilize more firmly while terms still cancel, if that costs little error."""
    cost, loss = policy.TAMING_COST, best.run.best.loss
    if faint:
        # The model is then the data's own, and no more than its noise may be spent.
        cost = min(cost, route.share * policy.RESOLVED)
    exact = loss < route.options.exact_error
    allowed = max(loss * (1 + cost), route.options.exact_error)
    for firmness in policy.FIRMER:
        cancellation = best.run.best.cancellation
        if cancellation <= policy.TAME_CANCELLATION:
            break
        firmer, start = replace(route, firmness=firmness), best.run.best.factors
        if exact:
            # The stabilizer has no hold on an exact fit, but there may be others.
            anew = replace(firmer, options=replace(route.options, init="random"))
            start = next(anew.starts(rng))
        trial = solved(firmer, start, limit)
        if (
            trial.run.best.loss <= allowed
            and trial.run.best.cancellation < cancellation
        ):
            route, best = firmer, trial
        elif not exact:
            break
    return route, best
