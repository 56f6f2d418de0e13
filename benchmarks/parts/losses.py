"""The robust and Poisson losses, against TensorLy's `sparsity` and pyttb's `cp_apr`."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyttb
import tensorly as tl
from scipy.sparse import coo_array
from tensorly.decomposition import parafac
from tensorly.metrics import congruence_coefficient

from benchmarks.helpers.cases import indian_pines, kinetic, oslo_bikes
from benchmarks.helpers.common import (
    Output,
    relative_error,
    seconds,
    table,
    timed,
    times,
)
from benchmarks.parts.comparison import peak_bytes
from benchmarks.sparse import values_at
from tensorly_rcp import datasets, randomized_parafac

robust = partial(randomized_parafac, loss="robust")
poisson = partial(randomized_parafac, loss="poisson")

# The peers are cut short here, to keep a full run within minutes.
PARAFAC_ITERATIONS, APR_SECONDS = 10, 30


def with_outliers(
    shape: tuple[int, ...], rank: int, share: float, kind: str, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tensor with 10% noise and outliers, the clean one, and the outliers' places."""
    tensor, truth = datasets.low_rank(shape, rank, noise=0.1, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    bad = rng.random(shape) < share
    draws = rng.standard_normal(np.count_nonzero(bad))
    sizes = {"Gaussian": draws, "of either sign": np.sign(draws), "of one sign": 1}
    tensor[bad] += 10 * tensor.std() * sizes[kind]
    return tensor, tl.cp_to_tensor(truth), bad


def dead_or_saturated(tensor: np.ndarray, seed: int) -> np.ndarray:
    rng, spoilt = np.random.default_rng(seed), tensor.copy()
    bad = rng.random(tensor.shape) < 0.05
    spoilt[bad] = rng.choice([0, tensor.max()], np.count_nonzero(bad))
    return spoilt


def fluorescence(seed: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Four dyes with 1% noise and a Rayleigh ridge; the clean tensor; its factors."""
    rng = np.random.default_rng(seed)
    emission = np.linspace(250, 500, 100)[:, None]
    excitation = np.linspace(240, 400, 40)[:, None]
    peaks = rng.normal([[340, 380, 420, 450], [275, 300, 330, 355]], 5)

    def bell(distance: np.ndarray, width: float) -> np.ndarray:
        return np.exp(-((distance / width) ** 2) / 2)

    amounts = rng.random((20, 4))
    factors = [amounts, bell(emission - peaks[0], 22), bell(excitation - peaks[1], 16)]
    clean = tl.cp_to_tensor((None, factors))
    ridge = 3 * bell(emission - excitation.T, 4) * rng.uniform(0.8, 1, (20, 1, 1))
    noise = 0.01 * rng.standard_normal(clean.shape)
    return clean + clean.max() * (ridge + noise), clean, factors


def _spread(values: list[float], worst: Callable[..., float] = max) -> str:
    return f"{statistics.median(values):.3f} ({worst(values):.3f})"


def _planted(seeds: range) -> str:
    rows = []
    for share, kind, rank in [
        (0.0, "Gaussian", 5),
        (0.05, "Gaussian", 5),
        (0.2, "Gaussian", 5),
        (0.2, "of either sign", 5),
        (0.1, "of one sign", 5),
        (0.05, "Gaussian", 8),
    ]:
        ratios = []
        for seed in seeds:
            tensor, clean, bad = with_outliers((60, 50, 40), 5, share, kind, seed)
            fits = robust, randomized_parafac, partial(randomized_parafac, mask=~bad)
            *errors, told = (
                relative_error(clean, fit(tensor, rank, random_state=seed))
                for fit in fits
            )
            ratios.append([error / told for error in errors])
        name = f"{share:.0%}, {kind}" if share else "None"
        rows.append([name, rank, *(_spread(list(column)) for column in zip(*ratios))])
    return table(["Outliers", "Rank fitted", "Robust", "Least squares"], rows)


def _ridge(seeds: range) -> str:
    matches: dict[Any, list[float]] = {robust: [], randomized_parafac: []}
    for seed in seeds:
        tensor, _, factors = fluorescence(seed)
        for fit, found in matches.items():
            cp = fit(tensor, 4, random_state=seed)
            found.append(congruence_coefficient(cp.factors, factors)[0])
    ours, plain = (_spread(found, min) for found in matches.values())
    return (
        "On simulated fluorescence with a Rayleigh ridge three times the highest peak, "
        f"and no mask, the factor match is {ours}; for least squares, {plain}."
    )


def _speed(name: str, tensor: np.ndarray, clean: np.ndarray, rank: int) -> list[object]:
    def theirs(*given: Any, random_state: int) -> Any:
        options = {"n_iter_max": PARAFAC_ITERATIONS, "random_state": random_state}
        return parafac(*given, sparsity=0.05, init="random", **options)[0]

    spent, cells = [], []
    for fit, repeats in ((randomized_parafac, 5), (robust, 3), (theirs, 1)):
        runs = [timed(fit, tensor, rank, random_state=s) for s in range(repeats)]
        spent.append(statistics.median(elapsed for elapsed, _ in runs))
        error = statistics.median(relative_error(clean, cp) for _, cp in runs)
        cells.append(f"{seconds(spent[-1])}, {error:#.3g}")
    return [name, *cells[:2], times(spent[1] / spent[0]), cells[2]]


def _compared(
    name: str, build: Callable[[int], Any], rank: int, earlier: Any, seeds: range
) -> tuple[list[object], float]:
    """A row of the table, and the gain in speed. The two take turns on each seed."""
    fits, runs = [partial(earlier.randomized_parafac, loss="robust"), robust], []
    for seed in seeds:
        tensor, clean, options = build(seed)
        calls = [partial(f, tensor, rank, random_state=seed, **options) for f in fits]
        found = [timed(call) for call in calls]
        runs.append([(spent, relative_error(clean, cp)) for spent, cp in found])
    medians, errors = np.median(runs, axis=0), np.array(runs)[..., 1]
    ratios = list(errors[:, 1] / errors[:, 0])
    cells = [f"{seconds(spent)}, {error:#.3g}" for spent, error in medians]
    peaks = " → ".join(f"{peak_bytes(call) / tensor.nbytes:.1f}" for call in calls)
    gain = medians[0, 0] / medians[1, 0]
    return [name, rank, *cells, times(gain), _spread(ratios), peaks], gain


def _beside(output: Output, quick: bool) -> str:
    def planted(shape: tuple[int, ...], rank: int, hidden: float = 0.0) -> Callable:
        def build(seed: int) -> Any:
            mask = np.random.default_rng([seed, 2]).random(shape) >= hidden
            pair = with_outliers(shape, rank, 0.05, "Gaussian", seed)[:2]
            return *pair, {"mask": mask} if hidden else {}

        return build

    def spoilt(load: Callable[[], np.ndarray]) -> Callable:
        return lambda seed: (dead_or_saturated(load(), seed), load(), {})

    def ridge(seed: int) -> Any:
        return *fluorescence(seed)[:2], {"non_negative": True}

    cases = [
        ("Synthetic 60 × 50 × 40", planted((60, 50, 40), 5), 5),
        ("The same, at too high a rank", planted((60, 50, 40), 5), 8),
        ("The same, 30% hidden", planted((60, 50, 40), 5, 0.3), 5),
        ("Synthetic 200³", planted((200,) * 3, 10), 10),
        ("Synthetic 20,000 × 12 × 12", planted((20_000, 12, 12), 4), 4),
        ("Fluorescence with a ridge, non-negative", ridge, 4),
        ("Kinetic", spoilt(kinetic), 4),
        ("Oslo bikes", spoilt(oslo_bikes), 4),
        ("Indian Pines", spoilt(indian_pines), 20),
    ]
    seeds = range(20, 21 if quick else 25)
    rows, gains = zip(
        *(
            _compared(*case, output.beside, seeds)
            for case in cases[: 2 if quick else None]
        )
    )
    header = ["Tensor", "Rank", f"`{output.commit}`", "Now", "Faster", "Error ratio"]
    return (
        f"Beside `{output.commit}`, with 5% outliers or a ridge: the median time and "
        f"error against the tensor without them, of {len(seeds)} seeds. The ratio of "
        "errors also has its worst, and the peak memory is in units of the tensor. The "
        f"geometric mean is {times(statistics.geometric_mean(gains))} faster.\n\n"
        + table([*header, "Peak memory"], rows)
    )


def _robust(output: Output, quick: bool) -> str:
    seeds, side = range(10, 11 if quick else 15), 100 if quick else 300
    pines = indian_pines()[:: 1 + 2 * quick].copy()
    cube = with_outliers((side,) * 3, 10, 0.05, "Gaussian", 10)[:2]
    rows = [
        _speed(
            "Indian Pines, rank 20, 5% set to 0 or the maximum",
            dead_or_saturated(pines, 10),
            pines,
            20,
        ),
        _speed(f"Synthetic {side}³, rank 10, 5% outliers", *cube, 10),
    ]
    peer = f"`parafac(sparsity=0.05)`, cut to {PARAFAC_ITERATIONS} iterations"
    parts = [
        "Rank 5 in 60 × 50 × 40 with 10% noise, and outliers of ten standard "
        "deviations. Cells give the distance to the clean tensor, over that of a fit "
        "whose mask hides exactly the outliers: the median (and worst) of "
        f"{len(seeds)} seeds.",
        _planted(seeds),
        _ridge(seeds),
        "Time, and error against the tensor without outliers:",
        table(["Tensor", "Least squares", "Robust", "Slower", peer], rows),
    ]
    if output.commit:
        parts.append(_beside(output, quick))
    return "\n\n".join(parts)


def planted_counts(
    shape: tuple[int, ...], rank: int, events: int, evenness: float, seed: int
) -> coo_array:
    """Poisson counts of rates whose vectors are draws of a Dirichlet distribution."""
    rng = np.random.default_rng(seed)
    terms = [
        [rng.choice(n, count, p=rng.dirichlet(np.full(n, evenness))) for n in shape]
        for count in rng.poisson(events * rng.dirichlet(np.full(rank, 5)))
    ]
    coords = np.concatenate(terms, axis=1)
    counts = coo_array((np.ones(coords.shape[1]), tuple(coords)), shape=shape)
    counts.sum_duplicates()
    return counts


def deviance(counts: coo_array, cp: Any) -> float:
    """Computed directly, whatever the method itself reports."""
    weights, factors = cp
    total = weights @ np.prod([factor.sum(axis=0) for factor in factors], axis=0)
    logs = np.log(counts.data / values_at(cp, counts.coords))
    return float(2 * (counts.data @ (logs - 1) + total))


def cp_apr(counts: coo_array, rank: int, limit: float) -> Any:
    rng = np.random.default_rng(0)
    start = pyttb.ktensor([rng.random((length, rank)) for length in counts.shape])
    subs = np.stack(counts.coords, axis=1).astype(int)
    data = pyttb.sptensor(subs, counts.data[:, None], counts.shape)
    model = pyttb.cp_apr(
        data, rank, init=start, stoptime=limit, printitn=0, printinneritn=0
    )[0]
    return model.weights, model.factor_matrices


def against_apr(
    name: str, counts: coo_array, rank: int, seeds: int, limit: float
) -> list[object]:
    runs = [timed(poisson, counts, rank, random_state=seed) for seed in range(seeds)]
    spent = statistics.median(elapsed for elapsed, _ in runs)
    found = [deviance(counts, cp) for _, cp in runs]
    elapsed, theirs = timed(cp_apr, counts, rank, limit)
    return [
        f"{name}, {counts.nnz:,} entries, rank {rank}",
        f"{seconds(spent)}, {statistics.median(found):,.0f} ({max(found):,.0f})",
        f"{seconds(elapsed)}{' (cut)' * (elapsed > limit)}, "
        f"{deviance(counts, theirs):,.0f}",
        times(elapsed / spent),
    ]


def _growth(events: int) -> list[object]:
    counts = planted_counts((2000, 1500, 1000), 10, events, 0.3, 0)
    fit = partial(poisson, counts, 10, random_state=0)
    (elapsed, cp), peak = timed(fit), peak_bytes(partial(fit, n_iter_max=3))
    return [f"{counts.nnz:,}", seconds(elapsed), cp.report.n_iter, f"{peak / 1e6:.1f}"]


def _counts(quick: bool) -> str:
    seeds, limit, events = (1, 2, 3_000) if quick else (5, APR_SECONDS, 30_000)
    rows = [
        against_apr(name, planted_counts(shape, 10, events, even, 10), 10, seeds, limit)
        for name, shape, even in [
            ("Broad rates in 300 × 200 × 100", (300, 200, 100), 0.3),
            ("Peaked rates in 200 × 200 × 1000", (200, 200, 1000), 0.05),
        ]
    ]
    parts = [
        f"Time and deviance on planted rates: the median (and worst) of {seeds} seeds, "
        f"and one run of pyttb's `cp_apr`, which is cut short after {limit} s.",
        table(["Counts", '`loss="poisson"`', "`cp_apr`", "Sooner"], rows),
        "Rank 10 in 2000 × 1500 × 1000, with ten times the entries:",
        table(
            ["Entries", "Time", "Iterations", "Peak MB"],
            map(_growth, (events, 10 * events)),
        ),
    ]
    return "\n\n".join(parts)


def run(output: Output, quick: bool) -> None:
    output.section("robust", _robust(output, quick))
    output.section("counts", _counts(quick))
