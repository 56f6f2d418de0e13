"""PARAFAC2 beside TensorLy's and two other packages', its recovery, and its growth."""

import contextlib
import io
import statistics
import tracemalloc
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from tensorly.decomposition import parafac2

from benchmarks.helpers.cases import oslo_bikes
from benchmarks.helpers.common import (
    Measured,
    Output,
    median,
    settle,
    table,
    timed,
    times,
)
from tensorly_rcp import randomized_parafac2
from tests.parafac2 import ragged

OURS, TENSORLY = "tensorly_rcp", "TensorLy"
# MatCoupLy's default of 1,000 iterations would take many minutes on the large cases.
_MATCOUPLY_CAPS = {"large": 20, "small": 300}
# The solver was developed on seeds below this one.
_FIRST_SEED = 100

Slices = list[np.ndarray]


def _package(slices: Slices, rank: int) -> Callable[[int], Any]:
    from anndata import AnnData
    from parafac2.parafac2 import parafac2_nd

    data = AnnData(np.concatenate(slices))
    lengths = list(map(len, slices))
    data.obs["condition_unique_idxs"] = np.repeat(range(len(slices)), lengths)

    def fit(seed: int) -> Any:
        with contextlib.redirect_stderr(io.StringIO()):
            return parafac2_nd(data, rank, random_state=seed)[0]

    return fit


def _matcouply(slices: Slices, rank: int, cap: int) -> Callable[[int], Any]:
    from matcouply.decomposition import parafac2_aoadmm

    def fit(seed: int) -> Any:
        model = parafac2_aoadmm(slices, rank, n_iter_max=cap, random_state=seed)
        weights, (scores, profiles, loadings) = model
        return weights, (scores, np.eye(rank), loadings), profiles

    return fit


def _compared(slices: Slices, rank: int, size: str, seeds: int) -> dict[str, Any]:
    fits: dict[str, Callable[[int], Any]] = {
        OURS: lambda seed: randomized_parafac2(slices, rank, random_state=seed),
        TENSORLY: lambda seed: parafac2(slices, rank, random_state=seed),
    }
    if find_spec("parafac2"):
        fits["`parafac2` package"] = _package(slices, rank)
    if find_spec("matcouply"):
        fits["MatCoupLy"] = _matcouply(slices, rank, _MATCOUPLY_CAPS[size])

    def run(name: str, seed: int) -> Measured:
        settle()
        elapsed, model = timed(fits[name], _FIRST_SEED + seed)
        return Measured(elapsed, ragged.relative_error(slices, model))

    results: dict[str, Any] = dict.fromkeys(fits, "fails")
    for name in fits:
        count = {OURS: 3, TENSORLY: seeds}.get(name, 1)
        # MatCoupLy divides by zero on a slice of zeros.
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            results[name] = median(run(name, seed) for seed in range(count))
    return results


def _real(folder: Path | None) -> dict[str, tuple[Slices, int]]:
    months = oslo_bikes().transpose(1, 2, 0, 3, 4).reshape(24, 270, 168)
    cases = {"Oslo bikes by month, 24×270×168": (list(months), 4)}
    if folder and (path := folder / "hplc_unaligned.npy").exists():
        cases["HPLC runs, 4×434×60"] = list(np.load(path).astype(float)), 4
    if folder and (path := folder / "hangzhou.npy").exists():
        days = np.nan_to_num(np.load(path).astype(float)).transpose(1, 2, 0)
        cases["Hangzhou metro by day, 25×108×80"] = list(days.copy()), 4
    return cases


def speed(folder: Path | None, quick: bool) -> str:
    results, real = {}, _real(folder)
    for count, rows, columns, rank in (
        (200, (300, 1000), 500, 10),
        (2000, (15, 40), 100, 6),
    ):
        count //= 20 if quick else 1
        slices = ragged.planted(count, rows, columns, rank, _FIRST_SEED).slices
        name = f"{count:,} slices of {rows[0]} to {rows[1]:,} rows × {columns}"
        results[name, rank] = _compared(slices, rank, "large", 1)
    for name, (slices, rank) in real.items():
        results[name, rank] = _compared(slices, rank, "small", 1 if quick else 3)
    lines, ratios = [], []
    for case, result in results.items():
        ours, theirs = result[OURS], result[TENSORLY]
        ratios.append(theirs.seconds / ours.seconds)
        excess = f"{ours.error / theirs.error - 1:+.2%}"
        lines.append([*case, *result.values(), f"{times(ratios[-1])}, {excess}"])
    mean = times(statistics.geometric_mean(ratios[-len(real) :]))
    header = ["Slices", "Rank", *result, "Speed and error beside TensorLy"]
    return f"{table(header, lines)}\n\nOn the real data the geometric mean is {mean}."


def recovery(count: int) -> str:
    def share(make: Callable, fit: Callable, hidden: float = 0, **keywords: Any) -> str:
        found = []
        for seed in range(_FIRST_SEED, _FIRST_SEED + count):
            problem, rng = make(seed), np.random.default_rng(seed)
            slices, rank = problem.slices, problem.scores.shape[1]
            if hidden:
                keywords["mask"] = mask = [rng.random(x.shape) > hidden for x in slices]
                slices = [np.where(m, x, np.nan) for m, x in zip(mask, slices)]
            model = fit(slices, rank, random_state=seed, **keywords)
            found.append(ragged.congruence(problem, model))
        return f"{sum(x >= 0.99 for x in found)} of {count} ({min(found):.3f})"

    lines, fit = [], randomized_parafac2
    for name, make, signs in (
        ("GC-MS", ragged.gc_ms, ([], [0, 2])),
        ("Collinear", ragged.collinear, ([], [0, 2])),
        (
            "Collinear, scores of mixed sign",
            lambda s: ragged.collinear(s, True),
            ([], [2]),
        ),
    ):
        cells = [share(make, fit, h, non_negative=m) for h in (0, 0.3) for m in signs]
        lines.append([name, *cells, share(make, parafac2, n_iter_max=300)])
    header = ["Slices", "Free", "Non-negative", "Free, 30% hidden"]
    return table([*header, "Non-negative, 30% hidden", "TensorLy, free"], lines)


def growth(quick: bool) -> str:
    lines = []
    for least, rows, columns, rank in (
        (100, (100, 300), 200, 10),
        (2000, (15, 40), 100, 6),
    ):
        for count in np.array([1, 10]) * least // (20 if quick else 1):
            slices = ragged.planted(count, rows, columns, rank, _FIRST_SEED).slices
            elapsed, model = timed(randomized_parafac2, slices, rank, random_state=0)
            tracemalloc.start()
            randomized_parafac2(slices, rank, random_state=0)
            sizes = tracemalloc.get_traced_memory()[1], sum(x.nbytes for x in slices)
            tracemalloc.stop()
            name = f"{count:,} of {rows[0]} to {rows[1]} rows × {columns}"
            result = Measured(elapsed, ragged.relative_error(slices, model))
            lines.append([name, rank, result, *(f"{x / 1e6:.0f} MB" for x in sizes)])
    return table(["Slices", "Rank", "Time, error", "Peak extra memory", "Data"], lines)


def run(output: Output, quick: bool) -> None:
    output.section("parafac2", speed(output.data, quick))
    output.section("parafac2 recovery", recovery(2 if quick else 10))
    output.section("parafac2 growth", growth(quick))
