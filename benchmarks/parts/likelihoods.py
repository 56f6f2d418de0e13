"""The likelihoods: beside an earlier commit and pyttb's `gcp_opt`, and on real data."""

import logging
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyttb
import tensorly as tl
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from scipy import stats
from scipy.sparse import coo_array
from scipy.special import kl_div
from sklearn.metrics import average_precision_score

from benchmarks.helpers.cases import CASES
from benchmarks.helpers.common import (
    Output,
    relative_error,
    seconds,
    table,
    timed,
    times,
)
from tensorly_rcp import randomized_parafac
from tests.families import drawn

DISPERSION = 0.3
LOSSES = ("poisson", "negative_binomial", "gamma", "bernoulli")


def spike_rates(shape: tuple[int, int, int], rank: int, size: float) -> np.ndarray:
    """Rates by neuron, time and trial."""
    rng, times = np.random.default_rng(20), np.linspace(0, 1, shape[1])[:, None]
    courses = np.exp(-(((times - np.linspace(0.1, 0.9, rank)) / 0.15) ** 2)) + 0.05
    tunings = rng.gamma(1, size, (shape[0], rank))
    gains = rng.gamma(4, 0.25, (shape[2], rank))
    return tl.cp_to_tensor((None, [tunings, courses, gains]))


def planted(loss: str, shape: tuple[int, ...], seed: int) -> tuple[np.ndarray, ...]:
    """Data of rank 5 from the loss's distribution, and the entries of its model."""
    rng = np.random.default_rng([21, seed])
    draw = rng.normal if loss == "bernoulli" else rng.exponential
    model = tl.cp_to_tensor((None, [draw(size=(n, 5)) for n in shape]))
    return drawn(loss, model, DISPERSION, rng), model


def _stored(folder: Path | None, name: str) -> np.ndarray | None:
    found = folder and (folder / name).exists()
    return np.load(folder / name).astype(float) if folder and found else None


def _counts(folder: Path | None, quick: bool) -> Iterator[tuple[str, np.ndarray, int]]:
    rng = np.random.default_rng(22)
    yield "Spikes", rng.poisson(spike_rates((60, 80, 40), 4, 0.5)), 4
    if quick:
        return
    if (taxi := _stored(folder, "taxi_week.npy")) is not None:
        yield "Taxi trips", taxi, 10
    if (metro := _stored(folder, "hangzhou.npy")) is not None:
        yield "Metro passengers", np.nan_to_num(metro), 8
    yield "Planted rates", planted("poisson", (100, 100, 100), 0)[0], 5
    yield "Oslo bikes", CASES["oslo"].build(), 4
    yield "Spikes", rng.poisson(spike_rates((30, 200, 1266), 5, 0.1)), 5


def _beside(output: Output, quick: bool) -> str:
    fits, rows, ratios = (output.beside.randomized_parafac, randomized_parafac), [], []
    for name, tensor, rank in _counts(output.data, quick):
        hidden = np.random.default_rng(23).random(tensor.shape) < 0.2
        for mask, scored in ((None, ...), (~hidden, hidden)):
            options = {"loss": "poisson", "mask": mask, "random_state": 10}
            runs = [timed(fit, tensor, rank, **options) for fit in fits]
            means = (tl.cp_to_tensor(cp)[scored] for _, cp in runs)
            old, new = (2 * kl_div(tensor[scored], mean).sum() for mean in means)
            title = f"{name} {'×'.join(map(str, tensor.shape))}, rank {rank}"
            title += ", 20% hidden" * (mask is not None)
            rows.append(_row(title, runs[0][0], old, runs[1][0], new))
            ratios.append(runs[0][0] / runs[1][0])
    if output.data and (output.data / "enron.npz").exists() and not quick:
        file = np.load(output.data / "enron.npz")
        coords = file["coords"] if len(file["coords"]) == 3 else file["coords"].T
        emails = coo_array((file["values"], tuple(coords)), tuple(file["shape"]))
        runs = [timed(f, emails, 10, loss="poisson", random_state=10) for f in fits]
        pairs = [x for spent, cp in runs for x in (spent, cp.report.deviance)]
        rows.append(_row("Enron emails, sparse, rank 10", *pairs))
    header = ["Counts", f"`{output.commit}`", "Now", "Faster", "Deviance ratio"]
    return (
        "Time and deviance of a Poisson fit, on the hidden entries if there are any, "
        "for one seed. The dense fits are "
        f"{times(statistics.geometric_mean(ratios))} faster in the geometric mean.\n\n"
        + table(header, rows)
    )


def _row(title: str, before: float, old: float, now: float, new: float) -> list[str]:
    cells = f"{seconds(before)}, {old:,.0f}", f"{seconds(now)}, {new:,.0f}"
    return [title, *cells, times(before / now), f"{new / old:.4f}"]


def _deviance(loss: str, x: np.ndarray, cp: Any, size: float) -> float:
    """Computed directly. `size` is the negative binomial's 1/α."""
    m = tl.cp_to_tensor(cp)
    if loss == "bernoulli":
        return 2 * float((np.logaddexp(0, m) - x * m).sum())
    if loss == "gamma":
        return 2 * float((x / m - 1 - np.log(x / m)).sum())
    excess = kl_div(x + size, m + size).sum() if loss == "negative_binomial" else 0
    return 2 * float(kl_div(x, m).sum() - excess)


def gcp_opt(tensor: np.ndarray, loss: str, size: float) -> Any:
    """With its defaults. It is told the negative binomial's size."""
    objective = {
        "poisson": Objectives.POISSON,
        "gamma": Objectives.GAMMA,
        "bernoulli": Objectives.BERNOULLI_LOGIT,
        # Its own negative binomial models the odds, and not the mean.
        "negative_binomial": (
            lambda x, m: (x + size) * np.log(m + size) - x * np.log(m + 1e-10),
            lambda x, m: (x + size) / (m + size) - x / (m + 1e-10),
            0.0,
        ),
    }
    rng = np.random.default_rng(0)
    start = pyttb.ktensor([rng.random((length, 5)) for length in tensor.shape])
    data = pyttb.tensor(tensor)
    # It logs a warning for each copy that it makes.
    logging.disable(logging.WARNING)
    model = pyttb.gcp_opt(data, 5, objective[loss], LBFGSB(), start, printitn=0)[0]
    logging.disable(logging.NOTSET)
    return model.weights, model.factor_matrices


def _against_gcp(shape: tuple[int, ...]) -> str:
    rows = []
    for loss in LOSSES:
        tensor = planted(loss, shape, 1)[0]
        fit = partial(timed, randomized_parafac, tensor, 5, loss=loss, random_state=10)
        ours = [fit(), fit(n_starts=1)]
        size = 1 / (ours[0][1].report.dispersion or 1)
        spent, theirs = timed(gcp_opt, tensor, loss, size)
        best = _deviance(loss, tensor, theirs, size)
        for limit in range(1, 30):
            short = fit(n_starts=1, n_iter_max=limit)
            if _deviance(loss, tensor, short[1], size) < 1.002 * best:
                break
        ours.append(short)
        cells = [
            f"{seconds(own)}, {_deviance(loss, tensor, cp, size) / best - 1:+.2%}, "
            f"{times(spent / own)}"
            for own, cp in ours
        ]
        rows.append([f'`"{loss}"`', f"{seconds(spent)}, {best:,.0f}", *cells])
    return (
        f"Planted data of rank 5 in {' × '.join(map(str, shape))}. pyttb's `gcp_opt` "
        "makes one run of L-BFGS-B, and its cell has the time and the deviance. Ours "
        "have the time, the excess over that deviance, and how many times sooner. The "
        "last is one start with the least `n_iter_max` that comes within 0.2%.\n\n"
        + table(["Loss", "`gcp_opt`", "Default", "`n_starts=1`", "Within 0.2%"], rows)
    )


def _means(seeds: range) -> str:
    rows = []
    for loss in ("negative_binomial", "gamma"):
        found = []
        for seed in seeds:
            tensor, means = planted(loss, (50, 40, 30), seed)
            fit = partial(randomized_parafac, tensor, 5, random_state=seed)
            models = [fit(loss=name) for name in (loss, "poisson", "squared")]
            errors = [relative_error(means, cp) for cp in models]
            found.append([abs(models[0].report.dispersion / DISPERSION - 1), *errors])
        rows.append([f'`"{loss}"`', *(f"{x:.1%}" for x in np.max(found, axis=0))])
    rates, ratios = spike_rates((30, 80, 20), 3, 0.1), []
    for seed in seeds:
        counts = np.random.default_rng(seed).poisson(rates)
        fit = partial(randomized_parafac, counts, 3, loss="poisson", random_state=seed)
        smooth, plain = (relative_error(rates, fit(smoothness={1: s})) for s in (3, 0))
        ratios.append(smooth / plain)
    header = ["Data", "Error of the dispersion", "Own loss", "Poisson", "Least squares"]
    return (
        f"Rank 5 in 50 × 40 × 30 with a dispersion of {DISPERSION}: the distance to "
        f"the true means, on the worst of {len(seeds)} seeds.\n\n"
        f"{table(header, rows)}\n\nOn spike counts with a mean of {rates.mean():.2f}, "
        f"`smoothness={{1: 3}}` brings the rates at least {1 - max(ratios):.0%} closer."
    )


def _intervals(taxi: np.ndarray) -> str:
    hidden, rows = np.random.default_rng(24).random(taxi.shape) < 0.2, []
    for loss in LOSSES[:2]:
        cp = randomized_parafac(taxi, 10, loss=loss, mask=~hidden, random_state=10)
        mean, alpha = cp.to_tensor()[hidden], cp.report.dispersion
        law = stats.poisson(mean)
        law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else law
        low, high = law.interval(0.95)
        covered = (low <= taxi[hidden]) & (taxi[hidden] <= high)
        shares = covered.mean(), covered[mean > 30].mean()
        rows.append([f'`"{loss}"`', *(f"{share:.1%}" for share in shares)])
    return (
        "Taxi trips at rank 10: the share of hidden counts (20% of all) within 95% "
        "intervals.\n\n" + table(["Loss", "All", "At rates above 30"], rows)
    )


def _links(kinship: np.ndarray) -> str:
    hidden, rows = np.random.default_rng(25).random(kinship.shape) < 0.1, []
    for options in (
        {"loss": "squared"},
        {"loss": "poisson"},
        {"loss": "bernoulli"},
        {"loss": "bernoulli", "l2_reg": 0.3},
    ):
        given = options | {"mask": ~hidden, "random_state": 10}
        spent, cp = timed(randomized_parafac, kinship, 40, **given)
        precision = average_precision_score(kinship[hidden], cp.to_tensor()[hidden])
        title = ", ".join(f"{key}={value!r}" for key, value in options.items())
        rows.append([f"`{title}`", seconds(spent), f"{precision:.3f}"])
    return (
        "Kinship terms at rank 40: the average precision on the hidden entries (10% of "
        "all).\n\n" + table(["Options", "Time", "Average precision"], rows)
    )


def run(output: Output, quick: bool) -> None:
    if output.beside:
        output.section("poisson beside", _beside(output, quick))
    output.section("gcp", _against_gcp((30, 25, 20) if quick else (100, 80, 60)))
    parts = [_means(range(10, 11 if quick else 15))]
    for name, part in (("taxi_week.npy", _intervals), ("kinship.npy", _links)):
        if not quick and (tensor := _stored(output.data, name)) is not None:
            parts.append(part(tensor))
    output.section("likelihoods", "\n\n".join(parts))
