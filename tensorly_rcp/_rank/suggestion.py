"""The rule that suggests a rank, from a sweep's measures."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# A component is real if it explains this many times what one would of pure noise.
_ABOVE_NOISE = 2.0
# Collinear components ruin the core consistency of a sound model, so agreement
# between starts counts as well.
_CONSISTENT, _STABLE = 90.0, 0.99
# A fall that slows by less than this factor has no elbow.
_ELBOW = 2.0
_LEAST_FALL = 1e-3


class Evidence(NamedTuple):
    errors: Mapping[int, float]
    held_out_errors: Mapping[int, float] | None
    consistency: Mapping[int, float]
    #: Empty if there was only one start.
    similarity: Mapping[int, float]
    shape: Sequence[int]
    #: The share of all entries that is observed, and the share of those held out.
    observed: float
    held_out: float
    #: Errors below this are rounding.
    rounding: float


def suggest_rank(evidence: Evidence) -> int:
    errors = evidence.held_out_errors or evidence.errors
    last_real = _last_to_predict if evidence.held_out_errors else _last_above_noise
    chosen = last_real(errors, evidence)
    if chosen < max(errors):
        return chosen
    slowing = _slowing(errors, evidence.rounding)
    sound = [
        rank
        for rank in errors
        if evidence.consistency[rank] >= _CONSISTENT
        or evidence.similarity.get(rank, 0) >= _STABLE
    ]
    return max(sound, key=slowing.__getitem__, default=min(errors))


def _last_above_noise(errors: Mapping[int, float], evidence: Evidence) -> int:
    # Of white noise, the best rank-one term explains at most about this share.
    entries = evidence.observed * math.prod(evidence.shape)
    chance = sum(math.sqrt(n) for n in evidence.shape) ** 2 / entries
    chosen, *higher = errors
    for rank in higher:
        gained = errors[chosen] ** 2 - errors[rank] ** 2
        by_chance = chance * (rank - chosen) * errors[chosen] ** 2
        if errors[chosen] > evidence.rounding and gained > _ABOVE_NOISE * by_chance:
            chosen = rank
    return chosen


def _last_to_predict(errors: Mapping[int, float], evidence: Evidence) -> int:
    """The smallest rank within one standard error of the best held-out error."""
    entries = evidence.held_out * evidence.observed * math.prod(evidence.shape)
    bound = min(errors.values()) * (1 + 1 / math.sqrt(2 * entries))
    return min(r for r, e in errors.items() if e <= max(bound, evidence.rounding))


def _slowing(errors: Mapping[int, float], exact: float) -> dict[int, float]:
    """Per rank, the fall of the log error before it over the fall after it."""
    logs = {0: 0.0} | {rank: math.log(max(e, exact)) for rank, e in errors.items()}
    falls = [(logs[a] - logs[b]) / (b - a) for a, b in itertools.pairwise(logs)]
    ratios = [into / max(out, _LEAST_FALL) for into, out in itertools.pairwise(falls)]
    return dict(zip(errors, [*ratios, _ELBOW]))
