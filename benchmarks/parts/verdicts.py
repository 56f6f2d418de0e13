"""The cost of a sweep of ranks, and the cost and the truth of bootstrap intervals."""

import warnings
from collections.abc import Iterator

import numpy as np
import tensorly as tl
from scipy.optimize import linear_sum_assignment

from benchmarks.helpers import cases
from benchmarks.helpers.common import Output, seconds, table, timed
from tensorly_rcp import bootstrap, randomized_parafac, rank_sweep

POSITIVE = {"non_negative": True}
#: The axes along which the noise level varies.
NOISES = {
    "White": (),
    "Unequal between entries": (1, 2),
    "Unequal between samples": (0,),
}
#: From the folder of real tensors: the rank, the mode of the samples, and options.
REAL = {
    "dorrit": (4, 0, POSITIVE),
    "tv_ratings": (2, 2, {}),
    "taxi_week": (3, 2, {}),
    "port_survey": (3, 0, POSITIVE),
}


def _sweeps(quick: bool) -> str:
    problems = {"COVID-19": (cases.covid, range(1, 7))}
    problems["Indian Pines"] = cases.indian_pines, range(4, 21, 4)
    if not quick:
        problems["Simulated wake"] = cases.wake, range(6, 31, 6)
    rows = []
    for name, (load, ranks) in problems.items():
        tensor, swept, separate, ratios = load(), [], [], []
        for seed in range(1 if quick else 3):
            elapsed, sweep = timed(rank_sweep, tensor, ranks, random_state=seed)
            fits = [
                timed(randomized_parafac, tensor, r, random_state=seed) for r in ranks
            ]
            swept.append(elapsed)
            separate.append(sum(own for own, _ in fits))
            ratios += [sweep.errors[f.rank] / f.report.relative_error for _, f in fits]
        times = np.median(swept), np.median(separate)
        title = f"{name}, {len(ranks)} ranks up to {ranks[-1]}"
        errors = f"{np.median(ratios):.3f} ({max(ratios):.3f})"
        rows.append([title, *map(seconds, times), f"{times[0] / times[1]:.1f}", errors])
    header = ["Tensor", "Sweep", "Separate fits", "Ratio", "Error over theirs (worst)"]
    return table(header, rows)


def _aligned(model: tuple, other: tuple, modes: list[int]) -> list[np.ndarray]:
    """The factors of `other` in `modes`, with the model's order, signs and norms."""
    own = [model[1][mode] for mode in modes]
    theirs = [other[1][mode] for mode in modes]
    theirs = [f / (np.linalg.norm(f, axis=0) + 1e-300) for f in theirs]
    norms = [np.linalg.norm(factor, axis=0) for factor in own]
    cosines = [abs((a / n).T @ b) for a, b, n in zip(own, theirs, norms)]
    _, order = linear_sum_assignment(np.prod(cosines, axis=0), maximize=True)
    return [
        b[:, order] * np.sign((a * b[:, order]).sum(axis=0)) * n
        for a, b, n in zip(own, theirs, norms)
    ]


def _covered(shape: tuple[int, ...], varying: tuple[int, ...], seed: int) -> float:
    rng = np.random.default_rng([3700, seed])
    truth = 0.6 ** np.arange(3), [rng.standard_normal((n, 3)) for n in shape]
    levels = rng.lognormal(
        0, 0.7, [n if m in varying else 1 for m, n in enumerate(shape)]
    )
    signal, noise = tl.cp_to_tensor(truth), levels * rng.standard_normal(shape)
    tensor = signal + 0.3 * signal.std() * noise / noise.std()
    result, inside = bootstrap(tensor, 3, random_state=seed), []
    for mode, loadings in enumerate(_aligned(result.model, truth, [1, 2]), 1):
        lower, upper = result.interval(mode)
        inside += list(((lower <= loadings) & (loadings <= upper)).flat)
    return np.mean(inside)


def _coverage(quick: bool) -> str:
    shapes, seeds = (
        [(15, 30, 25), (50, 30, 25), (400, 60, 40)],
        range(3 if quick else 20),
    )
    rows = [
        [name]
        + [f"{np.mean([_covered(s, axes, i) for i in seeds]):.1%}" for s in shapes]
        for name, axes in NOISES.items()
    ]
    return table(["Noise", *("×".join(map(str, shape)) for shape in shapes)], rows)


def _problems(output: Output, quick: bool) -> Iterator[tuple]:
    """A title, a tensor with NaN for its gaps, its rank and mode, and options."""
    yield "COVID-19", cases.covid(), 2, 0, {}
    gaps = np.random.default_rng(0).random(cases.covid().shape) < 0.2
    yield "COVID-19, 20% missing", np.where(gaps, np.nan, cases.covid()), 2, 0, {}
    if quick:
        return
    yield "Digits", cases.digits(), 4, 0, {}
    yield "Digits as counts", cases.digits()[:500], 3, 0, {"loss": "poisson"}
    yield "Indian Pines", cases.indian_pines(), 4, 0, {}
    for name, settings in REAL.items():
        if output.data and (path := output.data / f"{name}.npy").exists():
            yield f"`{path.name}`", np.load(path).astype(float), *settings


def _against_refits(
    tensor: np.ndarray, rank: int, mode: int, options: dict, count: int
) -> list[str]:
    def call(function: object, data: np.ndarray, seed: int, **more: int) -> tuple:
        mask = np.isfinite(data) if np.isnan(data).any() else None
        return timed(
            function, data, rank, mask=mask, random_state=seed, **options, **more
        )

    one = np.median([call(randomized_parafac, tensor, seed)[0] for seed in range(3)])
    elapsed, result = call(bootstrap, tensor, 0, mode=mode)
    rng, length = np.random.default_rng(0), tensor.shape[mode]
    modes, refits = [m for m in range(tensor.ndim) if m != mode], []
    for seed in range(count):
        resample = tensor.take(rng.integers(length, size=length), mode)
        _, cp = call(randomized_parafac, resample, seed)
        refits.append(_aligned(result.model, cp, modes))
    ratios = [
        np.nanmedian(result.standard_errors[m]) / np.median(np.std(own, axis=0, ddof=1))
        for m, own in zip(modes, zip(*refits))
    ]
    verdict = "unstable" if "unstable" in str(result) else "stable"
    shown = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    return [seconds(elapsed), f"{elapsed / one:.1f}", shown, verdict]


def run(output: Output, quick: bool) -> None:
    output.section("sweeps", _sweeps(quick))
    output.section("coverage", _coverage(quick))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = [
            [
                f"{title}, rank {given[1]}",
                *_against_refits(*given, 20 if quick else 100),
            ]
            for title, *given in _problems(output, quick)
        ]
    header = ["Tensor", "Time", "In fits", "Standard error over that of refits"]
    output.section("bootstrap", table([*header, "Verdict"], rows))
