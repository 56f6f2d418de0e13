"""Hidden entries: fill them from the model, compress again, and continue."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from .._compress import compress_operand
from .._compress.plan import Plan
from .._linalg import Factors, constant, double
from .._operands.base import Operand
from .._operands.blocks import Blocked, Shares, Window
from .._operands.compressed import Compressed
from .._operands.masked import Masked
from .._solvers.loop import Iterate, Stop, iterate
from .._solvers.sweep import Sweep, extrapolate


def survey(data: Blocked) -> tuple[Factors, float]:
    """The observed mean as a rank-one model, and the share of entries observed."""
    total, *counts = data.sum_blocks(_census, "count")
    check_coverage(dict(enumerate(counts)))
    first, *others = [np.ones((1, length)) for length in data.shape]
    observed = float(counts[0].sum())
    rows = (first * total / observed, *others)
    return [constant(row, data.like) for row in rows], observed / data.size


def check_coverage(counts: dict[int, np.ndarray]) -> None:
    """Refuse or warn, given the number of observed entries per slice of each mode."""
    for mode, count in counts.items():
        empty = np.flatnonzero(count == 0)
        if len(empty) == len(count):
            raise ValueError("mask hides every entry; True or 1 means observed.")
        if len(empty):
            listed = ", ".join(map(str, empty[:5])) + (
                ", ..." if len(empty) > 5 else ""
            )
            warnings.warn(
                f"mask hides all of {len(empty)} slice(s) of mode {mode} (index "
                f"{listed}), so the data says nothing about those rows of its factor.",
                stacklevel=2,
            )


def slice_counts(block: Masked, window: Window, mode: int) -> tuple[object, tuple[int]]:
    axes = tuple(axis for axis, other in enumerate(block.axes) if other != mode)
    return tl.sum(block.observed.array, axis=axes), (window[mode].start,)


def _census(block: Masked, window: Window) -> Shares:
    counts = [slice_counts(block, window, mode) for mode in range(len(window))]
    return [(tl.sum(double(block.values.array)), ()), *counts]


def recompress(data: Operand, factors: Factors, plan: Plan, seed: int) -> Compressed:
    """Compress the data as a model fills it. One `seed` makes rounds comparable."""
    rng = np.random.default_rng(seed)
    return compress_operand(data.filled(factors), plan, rng).approximation


@dataclass(frozen=True)
class Round:
    """A step of the solver loop: fill, compress, iterate on the core, measure."""

    sweep: Sweep
    plan: Plan
    seed: int
    iterations: int
    stop: Stop

    def __call__(self, current: Factors, previous: Factors, momentum: float) -> Iterate:
        factors = extrapolate(current, previous, momentum, self.sweep.rules.modes)
        core = recompress(self.sweep.operand, factors, self.plan, self.seed)
        step = replace(self.sweep, operand=core)
        run = iterate(step, Iterate(factors), self.iterations, self.stop)
        return self.sweep.measure(run.best.factors)
