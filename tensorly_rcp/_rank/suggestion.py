"""The rule that suggests a rank, from a sweep's measures."""

import itertools
import math
from collections.abc import Mapping, Sequence

# A component is real if it explains this many times what one would of pure noise.
_ABOVE_NOISE = 2.0
# Collinear components ruin the core consistency of a sound model, so agreement
# between starts counts as well.
_CONSISTENT, _STABLE = 90.0, 0.99
# A fall that slows by less than this factor has no elbow.
_ELBOW = 2.0
_LEAST_FALL = 1e-3


def suggest_rank(
    errors: Mapping[int, float],
    consistency: Mapping[int, float],
    similarity: Mapping[int, float],
    shape: Sequence[int],
    observed: float,
    exact: float,
) -> int:
    """`observed` is the share of entries seen; errors below `exact` are rounding."""
    # Of white noise, the best rank-one term explains at most about this share.
    chance = sum(math.sqrt(n) for n in shape) ** 2 / (observed * math.prod(shape))
    chosen = _last_above_noise(errors, chance, exact)
    if chosen < max(errors):
        return chosen
    slowing = _slowing(errors, exact)
    sound = [
        rank
        for rank in errors
        if consistency[rank] >= _CONSISTENT or similarity.get(rank, 0) >= _STABLE
    ]
    return max(sound, key=slowing.__getitem__, default=min(errors))


def _last_above_noise(errors: Mapping[int, float], chance: float, exact: float) -> int:
    chosen, *higher = errors
    for rank in higher:
        gained = errors[chosen] ** 2 - errors[rank] ** 2
        by_chance = chance * (rank - chosen) * errors[chosen] ** 2
        if errors[chosen] > exact and gained > _ABOVE_NOISE * by_chance:
            chosen = rank
    return chosen


def _slowing(errors: Mapping[int, float], exact: float) -> dict[int, float]:
    """Per rank, the fall of the log error before it over the fall after it."""
    logs = {0: 0.0} | {rank: math.log(max(e, exact)) for rank, e in errors.items()}
    falls = [(logs[a] - logs[b]) / (b - a) for a, b in itertools.pairwise(logs)]
    ratios = [into / max(out, _LEAST_FALL) for into, out in itertools.pairwise(falls)]
    return dict(zip(errors, [*ratios, _ELBOW]))
