"""The time that peers need to reach this package's error, whatever their defaults."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from tensorly.decomposition import parafac

from benchmarks.helpers.cases import LARGE, Case
from benchmarks.helpers.common import (
    Measured,
    Output,
    relative_error,
    seconds,
    side_by_side,
    table,
    timed,
    times,
)
from benchmarks.helpers.peers import OURS, PREPARE
from benchmarks.parts.missing import Split, small_splits
from tensorly_rcp import randomized_parafac

_PEERS = ("pyttb", "tucker + parafac")
_CAP = 8.0


def _time_to(
    target: float, fit: Callable[[int], Any], error: Callable[[Any], float], cap: float
) -> Measured:
    """The first run that reaches `target`, with twice the iterations each time.

    Its time is infinite if none does before a run would take over `cap` seconds.
    """
    least, before = math.inf, 0.0
    for count in (5 * 2**doubling for doubling in range(10)):
        elapsed, model = timed(fit, count)
        least = min(least, error(model))
        if least <= target:
            return Measured(elapsed, least)
        # Only the iterations take longer in the next run, and not the start.
        if (elapsed + 2 * (elapsed - before) > cap and before) or elapsed > cap:
            break
        before = elapsed
    return Measured(math.inf, least)


def _row(title: str, ours: Measured, peers: list[Measured]) -> list[Any]:
    cells = [
        run if run.seconds < math.inf else f"no, {run.error:#.4g}" for run in peers
    ]
    fastest = min(run.seconds for run in peers)
    faster = times(fastest / ours.seconds) if fastest < math.inf else ""
    return [title, ours, *cells, faster]


def _complete(case: Case) -> list[Any]:
    tensor = case.build()
    error = partial(relative_error, tensor)
    (ours,) = side_by_side({OURS: PREPARE[OURS](tensor, case.rank)}, error, 3).values()
    fits = [partial(PREPARE[peer](tensor, case.rank), 0) for peer in _PEERS]
    fits.append(
        partial(parafac, tensor, case.rank, init="random", tol=0, random_state=0)
    )
    peers = [_time_to(1.01 * ours.error, fit, error, _CAP) for fit in fits]
    return _row(f"{case.title}, rank {case.rank}", ours, peers)


def _masked(split: Split) -> list[Any]:
    own = split.tensor * split.observed, split.rank
    error = partial(relative_error, split.tensor, where=split.scored)

    def fit(seed: int) -> Any:
        return randomized_parafac(*own, mask=split.observed, random_state=seed)

    def theirs(count: int) -> Any:
        return parafac(*own, count, tol=0, mask=split.observed, random_state=0)

    (ours,) = side_by_side({OURS: fit}, error, 5).values()
    peer = _time_to(ours.error, theirs, error, _CAP)
    return _row(f"{split.title}, rank {split.rank}", ours, [peer])


def run(output: Output, quick: bool) -> None:
    rows = [_complete(LARGE[name]) for name in (["pines"] if quick else LARGE)]
    text = table(["Case", OURS, *_PEERS, "parafac", "Faster"], rows)
    output.section("same error", f"{text}\n\nThe cap is {seconds(_CAP)} for one run.")
    rows = list(map(_masked, small_splits()))
    output.section("same hidden", table(["Case", OURS, "parafac", "Faster"], rows))
