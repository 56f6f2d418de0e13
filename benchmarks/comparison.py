"""The default call against its peers, on every case."""

import statistics
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from benchmarks.cases import CASES, Case
from benchmarks.common import (
    Measured,
    Output,
    median,
    relative_error,
    seconds,
    settle,
    table,
    timed,
    times,
)
from benchmarks.peers import OURS, PEERS, PREPARE, Fit

LARGE = 4_000_000
# A peer whose first run takes longer than this is not repeated.
_ONE_RUN_ABOVE = 30.0
# A peer has reached our error once it is within this factor of it.
_REACHED = 1.001
# The search for that moment ends with the first run that takes longer than this.
_SEARCH_SECONDS = 5.0


@dataclass
class Result:
    case: Case
    size: int
    medians: dict[str, Measured]
    memory: dict[str, float]
    reach: dict[str, str]

    def speedup(self, *peers: str) -> float:
        fastest = min(self.medians[peer].seconds for peer in peers)
        return fastest / self.medians[OURS].seconds

    @property
    def error_ratio(self) -> float:
        return self.medians[OURS].error / min(self.medians[p].error for p in PEERS)


def peak_bytes(function: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _run(fit: Fit, error: Callable[[Any], float], *args: int) -> Measured:
    elapsed, model = timed(fit, *args)
    return Measured(elapsed, error(model))


def _time_to_reach(
    fit: Fit, error: Callable[[Any], float], goal: float, default: Measured
) -> str:
    """Quadruple the iterations until the peer reaches `goal` or time is up."""
    best = default.seconds if default.error <= goal else float("inf")
    longest, count = default.seconds, 4
    while default.seconds < _ONE_RUN_ABOVE or default.error <= goal:
        run = _run(fit, error, 0, count)
        longest, count = max(longest, run.seconds), 4 * count
        if run.error <= goal:
            return seconds(min(run.seconds, best))
        if run.seconds > min(_SEARCH_SECONDS, best):
            break
    return seconds(best) if best < float("inf") else f"not in {longest:.0f} s"


def compare(case: Case, seeds: int, details: bool) -> Result:
    tensor = case.build()
    error = partial(relative_error, tensor)
    fits = {name: prepare(tensor, case.rank) for name, prepare in PREPARE.items()}
    runs: dict[str, list[Measured]] = {name: [] for name in fits}
    for seed in range(seeds):
        for peer in PEERS:
            if not runs[peer] or runs[peer][0].seconds <= _ONE_RUN_ABOVE:
                runs[peer].append(_run(fits[peer], error, seed))
                settle()
                # Ours runs after each peer, so that a slow spell hits both.
                runs[OURS].append(_run(fits[OURS], error, len(runs[OURS])))
    result = Result(case, tensor.size, {n: median(r) for n, r in runs.items()}, {}, {})
    print(
        case.title, {name: str(run) for name, run in result.medians.items()}, flush=True
    )
    if details:
        goal = _REACHED * result.medians[OURS].error
        result.memory[OURS] = peak_bytes(partial(fits[OURS], 0)) / tensor.nbytes
        for peer in PEERS:
            result.memory[peer] = peak_bytes(partial(fits[peer], 0, 2)) / tensor.nbytes
            result.reach[peer] = _time_to_reach(
                fits[peer], error, goal, result.medians[peer]
            )
    return result


def _summary(results: list[Result]) -> str:
    rows = [
        (
            r.case.title,
            f"{r.size / 1e6:.1f} M",
            times(r.speedup("parafac")),
            times(r.speedup(*PEERS)),
            f"{r.error_ratio:.4f}",
        )
        for r in results
    ]
    header = (
        "Case",
        "Entries",
        "Faster than parafac",
        "Faster than the fastest peer",
        "Error / lowest peer's",
    )
    mean = statistics.geometric_mean(
        r.speedup(*PEERS) for r in results if r.size >= LARGE
    )
    return (
        f"{table(header, rows)}\n\nOver the cases of 4 million entries and more, the "
        f"geometric mean against the fastest peer is {times(mean)}."
    )


def _plot(results: list[Result]) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    for axis, result in zip(figure.subplots(3, 3).flat, results):
        for (name, run), marker in zip(result.medians.items(), "*osD^v"):
            axis.plot(*run, marker, label=name, markersize=14 if name == OURS else 7)
        axis.set(xscale="log", title=f"{result.case.title}, rank {result.case.rank}")
        axis.minorticks_off()
        fastest, slowest = axis.get_xlim()
        axis.set_xlim(fastest / 3, slowest * 3)
        axis.margins(y=0.12)
    figure.supxlabel("seconds")
    figure.supylabel("relative error")
    figure.legend(handles=figure.axes[0].lines[:], loc="outside upper center", ncols=6)
    return figure


def run(output: Output, quick: bool) -> None:
    names = ["pines", "kinetic", "cube100"] if quick else CASES
    results = [compare(CASES[name], 1 if quick else 3, not quick) for name in names]

    def per_case(columns: list[str], cell: Callable[[Result, str], object]) -> str:
        rows = [
            [f"{r.case.title}, rank {r.case.rank}", *(cell(r, c) for c in columns)]
            for r in results
        ]
        return table(["Case", *columns], rows)

    output.section("summary", _summary(results))
    output.section("peers", per_case(list(PREPARE), lambda r, name: r.medians[name]))
    output.figure("time_against_error", _plot(results))
    if not quick:
        output.section("reach", per_case(PEERS, lambda r, name: r.reach[name]))
        output.section(
            "memory", per_case(list(PREPARE), lambda r, name: f"{r.memory[name]:.2f}")
        )
