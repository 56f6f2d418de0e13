"""Least squares beside an earlier commit, with and without gaps. It needs --beside."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import tensorly_rcp
from benchmarks.helpers.cases import CASES, LARGE, Case
from benchmarks.helpers.common import (
    Output,
    relative_error,
    seconds,
    side_by_side,
    table,
    timed,
    times,
)
from benchmarks.parts.comparison import peak_bytes
from benchmarks.parts.missing import Split, fluorescence, held_out, kinetic_with_gaps

_FIRST_SEED = 100
_HEADER = ["Case", "Now", "Then", "Faster", "Error ratio"]
#: The best known errors of non-negative models of port_survey.npy, by rank.
_PORT_SURVEY = {4: 0.02428, 6: 0.01303}


def _fit(package: Any, tensor: Any, rank: int, options: dict, seed: int) -> Any:
    seed += _FIRST_SEED
    return package.randomized_parafac(tensor, rank, random_state=seed, **options)


def _compared(
    earlier: Any, tensor: Any, rank: int, options: dict, error: Callable, seeds: int
) -> list[Any]:
    """The cells of a row, with the speed-up as a number."""
    packages = {"now": tensorly_rcp, "then": earlier}
    fits = {k: partial(_fit, p, tensor, rank, options) for k, p in packages.items()}
    now, then = side_by_side(fits, error, seeds).values()
    return [now, then, then.seconds / now.seconds, f"{now.error / then.error:.3f}"]


def _with_mean(header: list[str], rows: list[list[Any]]) -> str:
    mean = statistics.geometric_mean(row[3] for row in rows)
    rows = [*rows, ["Geometric mean", "", "", mean, *[""] * (len(header) - 4)]]
    return table(header, [[*row[:3], f"{row[3]:.2f}×", *row[4:]] for row in rows])


def _masked_cases(output: Output, quick: bool) -> Iterator[tuple[Split, dict]]:
    signs = {"non_negative": True}
    yield fluorescence((268, 571, 7), 0.02), signs
    yield held_out(Case("Kinetic", 4, kinetic_with_gaps), 0.1), {}
    if quick:
        return
    for hidden in (0, 1e-4, 0.1):
        yield fluorescence((1000, 150, 50), 0.02, hidden), signs
    yield held_out(Case("Indian Pines", 20, CASES["pines"].build), 0.3), {}
    traffic = Case("Oslo bikes", 4, CASES["oslo"].build)
    if output.data and (path := output.data / "hangzhou.npy").exists():
        traffic = Case("Hangzhou metro", 10, lambda: np.load(path).astype(float))
    for hidden in (0.95, 0.5, 0.1):
        yield held_out(traffic, hidden), {}


def _masked(output: Output, quick: bool) -> str:
    rows, packages = [], (tensorly_rcp, output.beside)
    for split, options in _masked_cases(output, quick):
        tensor = np.where(split.observed, split.tensor, np.nan)
        own = tensor, split.rank, options | {"mask": split.observed}
        error = partial(relative_error, split.tensor, where=split.scored)
        cells = _compared(output.beside, *own, error, 1 if quick else 5)
        peaks = (
            peak_bytes(partial(_fit, p, *own, 0)) / tensor.nbytes for p in packages
        )
        memory = " / ".join(f"{peak:.1f}" for peak in peaks)
        rows.append([f"{split.title}, rank {split.rank}", *cells, memory])
    return _with_mean([*_HEADER, "Peak memory now / then"], rows)


def _complete(output: Output, quick: bool) -> str:
    def row(case: Case, title: str = "", **options: Any) -> list[Any]:
        tensor = case.build()
        error = partial(relative_error, tensor)
        own = tensor, case.rank, options, error, 1 if quick else 5
        return [
            f"{case.title}, rank {case.rank}{title}",
            *_compared(output.beside, *own),
        ]

    large = [row(LARGE[name]) for name in (["pines"] if quick else LARGE)]
    others = [row(CASES[name]) for name in ("covid", "digits", "kinetic", "oslo")]
    others.append(row(LARGE["pines"], ", non-negative", non_negative=True))
    bcd = row(LARGE["pines"], ", BCD", method="bcd")
    return "\n\n".join(_with_mean(_HEADER, rows) for rows in (large, [*others, bcd]))


def _on_jax(output: Output) -> str:
    import jax
    import tensorly as tl

    # Loading the backend turns on JAX's 64-bit mode.
    tl.set_backend("jax")
    tl.set_backend("numpy")
    rows = []
    for title, samples in (("The first call", 268), ("Another shape", 134)):
        split = fluorescence((samples, 571, 7), 0.02)
        options = {"mask": split.observed, "non_negative": True}
        own = jax.numpy.asarray(split.tensor), split.rank, options
        error = partial(relative_error, split.tensor, where=split.scored)
        now, then, ratio, errors = _compared(output.beside, *own, error, 1)
        rows.append([f"{title}, {samples}×571×7", now, then, times(ratio), errors])
    return table(_HEADER, rows)


def _minima(output: Output, tensor: np.ndarray) -> str:
    options, rows = {"mask": np.isfinite(tensor), "non_negative": True}, []
    for rank, best in _PORT_SURVEY.items():
        rows.append([rank])
        for package in (tensorly_rcp, output.beside):
            runs = [timed(_fit, package, tensor, rank, options, s) for s in range(20)]
            errors = [cp.report.relative_error for _, cp in runs]
            missed = sum(error > 1.002 * best for error in errors)
            elapsed = seconds(statistics.median(time for time, _ in runs))
            rows[-1].append(f"{missed} of 20, {elapsed}, {max(errors):.5f}")
    return table(["Rank", "Now", "Then"], rows)


def run(output: Output, quick: bool) -> None:
    if not output.commit:
        return
    output.section("commit", f'"Then" is commit `{output.commit}`.')
    output.section("masked beside", _masked(output, quick))
    output.section("complete beside", _complete(output, quick))
    if quick:
        return
    if output.data and (path := output.data / "port_survey.npy").exists():
        output.section("minima", _minima(output, np.load(path)))
    output.section("jax beside", _on_jax(output))
