"""Tensors that are never held whole: read from a source, or appended as they arrive."""

import statistics

import numpy as np
import tensorly as tl
from scipy.ndimage import gaussian_filter

from benchmarks.helpers.cases import Case, colour_video, indian_pines, oslo_bikes, wake
from benchmarks.helpers.common import Output, relative_error, seconds, table, timed
from tensorly_rcp import compress, randomized_parafac
from tests.helpers import CountingSource

BATCHES, SWEEPS = 20, 10


def photographs(count: int = 800, side: int = 48) -> np.ndarray:
    """Grey patches of the two photographs that scikit-learn ships."""
    from sklearn.datasets import load_sample_images

    rng, images = np.random.default_rng(0), load_sample_images().images
    corners = rng.integers(np.subtract(images[0].shape[:2], side), size=(count, 2))
    return np.array(
        [
            images[index % 2][top : top + side, left : left + side].mean(axis=2)
            for index, (top, left) in enumerate(corners)
        ]
    )


def spike_counts(shape: tuple[int, ...] = (30, 200, 1266)) -> np.ndarray:
    """Neurons × times × trials, with 25 components and half a spike in an entry."""
    rng = np.random.default_rng(0)
    neurons, times, trials = ((length, 25) for length in shape)
    courses = np.exp(5 * gaussian_filter(rng.standard_normal(times), (6, 0)))
    factors = [rng.gamma(0.5, size=neurons), courses, rng.gamma(2, size=trials)]
    rates = tl.cp_to_tensor((np.arange(1, 26) ** -0.7, factors))
    return rng.poisson(rates / rates.mean() / 2).astype(float)


def _ratios(errors: list[float], references: list[float]) -> str:
    reference = statistics.median(references)
    return (
        f"{statistics.median(errors) / reference:.3f} ({max(errors) / reference:.3f})"
    )


def _passes(case: Case, seeds: range) -> list[object]:
    tensor, passes, errors, held = case.build(), 0.0, [], []
    for seed in seeds:
        source, budget = CountingSource(tensor), 0.75 * tensor.nbytes
        cp = randomized_parafac(source, case.rank, max_memory=budget, random_state=seed)
        passes = max(passes, source.passes)
        errors.append(relative_error(tensor, cp))
        cp = randomized_parafac(tensor, case.rank, random_state=seed)
        held.append(relative_error(tensor, cp))
    return [case.title, case.rank, f"{passes:g}", _ratios(errors, held)]


def _updated(
    tensor: np.ndarray, rank: int, mode: int, seed: int
) -> tuple[float, float]:
    """The median time of an update, and the last model's error."""
    length, spent = tensor.shape[mode], []
    cuts = np.linspace(length // 5, length, BATCHES, endpoint=False).astype(int)
    first, *batches = np.split(tensor, cuts, mode)
    small = compress(first, rank, random_state=seed)
    cp = randomized_parafac(small, rank, random_state=seed)
    for batch in batches:
        appending, small = timed(small.append, batch, mode)
        fitting, cp = timed(randomized_parafac, small, rank, init=cp, n_iter_max=SWEEPS)
        spent.append(appending + fitting)
    return statistics.median(spent), relative_error(tensor, cp)


def _appended(case: Case, mode: int, seeds: range) -> list[object]:
    tensor = case.build()
    spent, errors = zip(*(_updated(tensor, case.rank, mode, seed) for seed in seeds))
    refits = [
        timed(randomized_parafac, tensor, case.rank, random_state=seed)
        for seed in seeds
    ]
    return [
        case.title,
        case.rank,
        seconds(statistics.median(spent)),
        seconds(statistics.median(elapsed for elapsed, _ in refits)),
        _ratios(list(errors), [relative_error(tensor, cp) for _, cp in refits]),
    ]


def _bikes_by_hour() -> np.ndarray:
    """Stations × hours of the day × the weekdays of each month in turn."""
    counts = np.moveaxis(oslo_bikes(), -1, 1)
    return counts.reshape(*counts.shape[:2], -1)


def run(output: Output, quick: bool) -> None:
    seeds = range(20, 21 if quick else 25)
    read = [
        Case("Patches of photographs 800×48×48", 15, photographs),
        Case("Synthetic video 150×180×3×120", 30, colour_video),
        Case("Indian Pines 145×145×200", 20, indian_pines),
        Case("Synthetic spike counts 30×200×1266", 10, spike_counts),
    ]
    growing = [
        (Case("Oslo bikes 270×24×168, by days", 10, _bikes_by_hour), 2),
        (Case("Synthetic video, by frames", 10, colour_video), 3),
        (Case("Synthetic video, by frames", 30, colour_video), 3),
        (Case("Simulated wake, by snapshots", 30, wake), 2),
    ]
    of_seeds = f"the median (and worst) of {len(seeds)} seeds"
    rows = [_passes(case, seeds) for case in read[: 1 if quick else None]]
    output.section(
        "passes",
        "With `max_memory` at three quarters of the tensor's size: the most passes, "
        f"and {of_seeds} of the error over the median of fits in memory.\n\n"
        + table(["Tensor", "Rank", "Passes", "Error"], rows),
    )
    rows = [_appended(*pair, seeds) for pair in growing[: 1 if quick else None]]
    output.section(
        "appended",
        f"Fitted on a fifth of the slices, and updated in {BATCHES} batches with "
        f"{SWEEPS} sweeps each: {of_seeds} of the last error over the median of refits "
        "on all the data.\n\n"
        + table(["Tensor", "Rank", "An update", "A refit", "Error"], rows),
    )
