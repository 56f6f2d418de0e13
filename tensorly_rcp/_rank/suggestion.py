"""The rule that suggests a rank, from a sweep's measures."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# On exact data the solvers stop at an arbitrary error below this one.
_EXACT = 1e-10
# A fit that reached n_iter_max below this error counts as exact.
_NEARLY_EXACT = 1e-3
# A component is significant if it explains this many times what it would of noise.
_ABOVE_NOISE = 2.0
# The core consistency from which a model counts as clearly trilinear.
_CONSISTENT = 90.0
# The elbow ratio of a rank is the decrease of the log error up to it over the decrease
# after it. These ratios make an elbow, and one that decides the rank alone.
_ELBOW, _SHARP_ELBOW = 2.0, 10.0
# The first component also fits the data's mean, so its decrease gets this weight.
_FIRST_DROP = 0.5
# The decrease of the log error by a component that removes half of the squared error.
_HALF = math.log(2) / 2
# A floor on each decrease, which keeps the elbow ratios finite.
_LEAST_DROP = 1e-3


class Evidence(NamedTuple):
    errors: Mapping[int, float]
    held_out_errors: Mapping[int, float] | None
    converged: Mapping[int, bool]
    consistency: Mapping[int, float]
    shape: Sequence[int]
    #: The fraction of all entries that is observed, and of those that is held out.
    observed: float
    held_out: float
    #: The error that rounding alone can cause.
    rounding: float


class Suggestion(NamedTuple):
    rank: int
    #: Completes the sentence "Rank 3 is suggested: ...".
    reason: str
    #: Whether the error singles this rank out from the higher ones.
    clear: bool = True


def suggest_rank(evidence: Evidence) -> Suggestion:
    """The suggestion, whose reason ends with whatever speaks against it."""
    rank, reason, clear = _choose(evidence)
    held_out, highest = evidence.held_out_errors, max(evidence.errors)
    if not clear:
        reason += ". The data has no clear rank among those tried"
    if held_out and len(held_out) > 1 and _last_to_predict(evidence) == highest:
        reason += (
            f". The held-out error still falls at rank {highest}, so to predict, take "
            "that rank or try higher ones"
        )
    return Suggestion(rank, reason, clear)


def _choose(evidence: Evidence) -> Suggestion:
    """The rank at which the error stops decreasing, or else the best supported one."""
    exact = _exact_error(evidence)
    errors = {rank: max(error, exact) for rank, error in evidence.errors.items()}
    if evidence.held_out_errors:
        chosen = _last_to_predict(evidence)
        reason = "no higher rank predicts the held-out entries clearly better"
    else:
        chosen = _last_above_noise(errors, evidence)
        reason = "further components explain little more than they would of noise"
    if errors[chosen] == exact:
        return Suggestion(chosen, "it fits the data exactly, or nearly so")
    if len(errors) == 1:
        return Suggestion(chosen, "no other was tried")
    if chosen == max(errors):
        return _best_supported(errors, evidence.consistency)
    into, out = _drops(errors)[list(errors).index(chosen) :][:2]
    if evidence.held_out_errors or into >= _ELBOW * out:
        return Suggestion(chosen, reason)
    # On real data the error nears the noise gradually, so `chosen` is an upper bound.
    supported = _best_supported(errors, evidence.consistency)
    return supported if supported.rank < chosen else Suggestion(chosen, reason, False)


def _best_supported(
    errors: Mapping[int, float], consistency: Mapping[int, float]
) -> Suggestion:
    """Choose a rank, and go on while the next component removes most of the error."""
    ranks, drops = list(errors), _drops(errors)
    found = _by_elbows(ranks, drops, consistency)
    later = list(zip(ranks, drops))[ranks.index(found.rank) + 1 :]
    strong = [rank for rank, _ in itertools.takewhile(lambda p: p[1] > _HALF, later)]
    if not strong:
        return found
    reason = "its last component still removes over half of the squared error"
    end = "but try higher ranks too" if strong[-1] == ranks[-1] else "unlike the next"
    return Suggestion(strong[-1], f"{reason}, {end}", False)


def _by_elbows(
    ranks: list[int], drops: list[float], consistency: Mapping[int, float]
) -> Suggestion:
    """Choose by elbows and core consistency.

    The search goes up from the lowest rank, so the highest one tried hardly matters.
    """
    sharp = {r: drops[i] / max(drops[i + 1 :]) for i, r in enumerate(ranks[:-1])}
    if max(sharp.values()) >= _SHARP_ELBOW:
        sharpest = max(sharp, key=sharp.__getitem__)
        return Suggestion(sharpest, "the error has a sharp elbow there")
    valid = list(itertools.takewhile(lambda r: consistency[r] >= _CONSISTENT, ranks))
    if valid == ranks:
        reason = "its core consistency is high, but try higher ranks too"
        return Suggestion(ranks[-1], reason, False)
    # Collinear components give even a correct model a low core consistency. The lowest
    # rank is left out: its decrease includes the data's mean, and so makes an elbow.
    for index in range(max(len(valid) - 1, 1), len(ranks) - 1):
        if drops[index] >= _ELBOW * drops[index + 1]:
            reason = "it has the first elbow from where the core consistency drops"
            return Suggestion(ranks[index], reason, False)
    # Every model of rank 1 has a consistency of 100, which is no evidence for it.
    if valid in ([], [1]):
        reason = "it is the lowest above 1, and none has a high core consistency"
        return Suggestion(ranks[ranks[0] == 1], reason, False)
    return Suggestion(valid[-1], "the core consistency drops at the next rank", False)


def _exact_error(evidence: Evidence) -> float:
    """The error below which one fit is as good as another."""
    unfinished = [e for r, e in evidence.errors.items() if not evidence.converged[r]]
    return max(_EXACT, evidence.rounding, *(e for e in unfinished if e < _NEARLY_EXACT))


def _last_above_noise(errors: Mapping[int, float], evidence: Evidence) -> int:
    # The best rank-one fit to white noise explains at most about this fraction of it.
    entries = evidence.observed * math.prod(evidence.shape)
    chance = sum(math.sqrt(n) for n in evidence.shape) ** 2 / entries
    chosen, *higher = errors
    for rank in higher:
        decrease = errors[chosen] ** 2 - errors[rank] ** 2
        if decrease > _ABOVE_NOISE * chance * (rank - chosen) * errors[chosen] ** 2:
            chosen = rank
    return chosen


def _last_to_predict(evidence: Evidence) -> int:
    """The smallest rank within one standard error of the best held-out error."""
    errors, exact = evidence.held_out_errors or {}, _exact_error(evidence)
    entries = evidence.held_out * evidence.observed * math.prod(evidence.shape)
    bound = min(errors.values()) * (1 + 1 / math.sqrt(2 * entries))
    return min(rank for rank, error in errors.items() if error <= max(bound, exact))


def _drops(errors: Mapping[int, float]) -> list[float]:
    """Per rank, the decrease of the log error from the previous rank, per component."""
    logs = {0: 0.0} | {rank: math.log(error) for rank, error in errors.items()}
    drops = [(logs[a] - logs[b]) / (b - a) for a, b in itertools.pairwise(logs)]
    drops[0] *= _FIRST_DROP if 1 in errors else 1
    return [max(drop, _LEAST_DROP) for drop in drops]
