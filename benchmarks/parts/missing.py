"""Fits with hidden entries, against masked `parafac` and against planted models."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl
from scipy.ndimage import gaussian_filter
from tensorly.datasets import load_IL2data, load_kinetic
from tensorly.decomposition import parafac

from benchmarks.helpers.cases import CASES, Case, add_noise, planted
from benchmarks.helpers.common import Output, relative_error, side_by_side, table, times
from benchmarks.parts.recovery import tally
from tensorly_rcp import randomized_parafac
from tests.problems import incomplete


class Split(NamedTuple):
    title: str
    rank: int
    tensor: np.ndarray
    observed: np.ndarray
    #: The hidden entries whose values are known.
    scored: np.ndarray


def held_out(case: Case, share: float, fibres: bool = False) -> Split:
    """Hide a share of the known entries, or of the fibres along the first mode."""
    tensor = case.build()
    draws = np.random.default_rng(4000).random(
        tensor[:1].shape if fibres else tensor.shape
    )
    known = np.isfinite(tensor)
    scored = known & (draws < share)
    title = f"{case.title}, {share:.0%} of {'fibres' if fibres else 'entries'} hidden"
    return Split(title, case.rank, np.nan_to_num(tensor), known & ~scored, scored)


def kinetic_with_gaps() -> np.ndarray:
    data = load_kinetic()
    return np.where(data.missing_values_position, np.nan, data.tensor)


def fluorescence(shape: tuple[int, int, int], noise: float, hidden: float = 0) -> Split:
    """Four Gaussian peaks, with the scatter bands and all below the first hidden.

    So is the fraction `hidden` of the other entries.
    """
    emission = np.linspace(280, 600, shape[1])
    excitation = np.linspace(240, 450, shape[2])

    def peaks(axis: np.ndarray, centres: list[int], widths: list[int]) -> np.ndarray:
        return np.exp(-0.5 * ((axis[:, None] - centres) / widths) ** 2)

    rng = np.random.default_rng(4001)
    factors = [
        rng.random((shape[0], 4)),
        peaks(emission, [340, 400, 450, 510], [25, 30, 35, 40]),
        peaks(excitation, [275, 310, 350, 390], [18, 22, 25, 28]),
    ]
    tensor = add_noise(tl.cp_to_tensor((None, factors)), noise, rng)
    above = emission[:, None] - excitation
    mask = np.broadcast_to((above >= 15) & (abs(above - excitation) > 15), tensor.shape)
    mask = mask & (rng.random(shape) >= hidden)
    size, more = (
        "×".join(map(str, shape)),
        f" and {100 * hidden:g}% more" * (hidden > 0),
    )
    title = f"Synthetic fluorescence {size}, scatter{more} hidden"
    return Split(title, 4, tensor, mask, ~mask)


def _ocean() -> Split:
    """Fields over time, with the same 30% of land hidden in each."""
    height = gaussian_filter(np.random.default_rng(4003).normal(size=(160, 150)), 12)
    tensor = planted((200, 160, 150), 10)
    sea = np.broadcast_to(height < np.quantile(height, 0.7), tensor.shape)
    return Split("Synthetic 200×160×150, land hidden", 10, tensor, sea, ~sea)


class _Counted:
    """A source that counts the entries that are read."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype, self.read = (
            array,
            array.shape,
            array.dtype,
            0,
        )

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        self.read += self.array[window].size
        return self.array[window]


def shared_mask(split: Split, seeds: int) -> str:
    def fit(tensor: object, mask: object, seed: int, **options: object) -> object:
        return randomized_parafac(
            tensor, split.rank, mask=mask, random_state=seed, **options
        )

    masks = {"complete": None, "masked": split.observed}
    fits = {name: partial(fit, split.tensor, mask) for name, mask in masks.items()}
    error = partial(relative_error, split.tensor)
    complete, masked = side_by_side(fits, error, seeds).values()
    source = _Counted(split.tensor)
    fit(source, split.observed, 0, max_memory="20MB")
    return (
        f"Under the land mask a fit takes {masked}, which is "
        f"{times(masked.seconds / complete.seconds)} the time on complete data "
        f'({complete}); these errors are over all entries. With `max_memory="20MB"` '
        f"it reads its source {source.read / split.tensor.size:.1f} times."
    )


def _positive() -> np.ndarray:
    rng = np.random.default_rng(4002)
    factors = [rng.random((length, 4)) for length in (150, 130, 120)]
    return add_noise(tl.cp_to_tensor((None, factors)), 0.05, rng)


def _planted(shape: tuple[int, ...], hidden: float) -> Split:
    title = "Synthetic " + "×".join(map(str, shape))
    return held_out(Case(title, 5, partial(planted, shape, 5)), hidden)


def _fit(method: Callable, zeroed: np.ndarray, split: Split, seed: int) -> object:
    return method(zeroed, split.rank, mask=split.observed, random_state=seed)


def comparison(splits: list[Split], seeds: int) -> str:
    rows, ratios = [], []
    for split in splits:
        # The random start spares parafac its costly SVD start on the large tensors.
        theirs = partial(parafac, init="random" if split.tensor.size > 2e6 else "svd")
        methods = {"ours": randomized_parafac, "parafac": theirs}
        zeroed = split.tensor * split.observed
        fits = {name: partial(_fit, m, zeroed, split) for name, m in methods.items()}
        error = partial(relative_error, split.tensor, where=split.scored)
        repeats = seeds if split.tensor.size < 5e5 else 1
        ours, base = side_by_side(fits, error, repeats).values()
        ratios.append(base.seconds / ours.seconds)
        size = np.sqrt(np.mean(split.tensor[split.scored] ** 2))
        scores = (f"{ours.error / base.error:.3f}", f"{ours.error * size:.3g}")
        rows.append(
            (
                f"{split.title}, rank {split.rank}",
                ours,
                base,
                times(ratios[-1]),
                *scores,
            )
        )
    header = ["Case", "tensorly_rcp", "parafac", "Faster", "Error ratio", "Our RMSE"]
    mean = times(statistics.geometric_mean(ratios))
    return table(header, [*rows, ("Geometric mean", "", "", mean, "", "")])


def excess(kind: str, seed: int) -> float:
    """The error of a fit over that of the planted model."""
    tensor, mask, truth = incomplete(kind, seed)
    rank = truth[1][0].shape[1]
    cp = randomized_parafac(tensor * mask, rank, mask=mask, random_state=seed)
    return relative_error(tensor, cp, mask) / relative_error(tensor, truth, mask)


def small_splits() -> list[Split]:
    return [
        held_out(Case("IL-2", 3, lambda: load_IL2data().tensor), 0.1),
        held_out(Case("COVID-19", 6, CASES["covid"].build), 0.1),
        held_out(Case("COVID-19", 6, CASES["covid"].build), 0.15, fibres=True),
        held_out(Case("Kinetic", 4, kinetic_with_gaps), 0.1),
    ]


def run(output: Output, quick: bool) -> None:
    splits = small_splits()
    if not quick:
        splits += [
            held_out(Case("Indian Pines", 20, CASES["pines"].build), 0.3),
            fluorescence((200, 160, 70), 0.01),
            _ocean(),
            _planted((100, 100, 100), 0.9),
            _planted((170, 120, 110), 0.97),
            _planted((150, 150, 150), 0.99),
            held_out(Case("Synthetic positive 150×130×120", 4, _positive), 0.98),
        ]
    output.section("missing", comparison(splits, 1 if quick else 5))
    output.section("shared", shared_mask(_ocean(), 1 if quick else 5))
    counts = {"entries": 34, "fibres": 33, "bands": 33}
    rows = [
        (
            kind.capitalize(),
            *tally([excess(kind, s) for s in range(3 if quick else n)]),
        )
        for kind, n in counts.items()
    ]
    header = ["Hidden", "At the noise floor", "Worst error / floor"]
    output.section("completion", table(header, rows))
