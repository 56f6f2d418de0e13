"""Turn what a loss has found into the returned model and its report."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._backend import to_host
from .._linalg import Factors
from .._operands.base import EXPENSIVE, Operand
from .._solvers.loop import Run
from .._solvers.stopping import factors_converged
from .._warnings import DegeneracyWarning, warn
from ..result import RandomizedCPTensor, Report
from . import policy
from .assembly import from_cp
from .options import Options


class Outcome(NamedTuple):
    """A finished fit, in the solver's units. It keeps no reference to the data."""

    factors: Factors
    error: float
    #: The relative error after each iteration.
    errors: Sequence[float]
    stop_reason: str
    factors_converged: bool
    #: The factors of each finished run, the best first, in the strategy's coordinates.
    solutions: list[Factors]
    n_starts: int
    core_shape: tuple[int, ...]
    compression_error: float = 0.0
    #: If this is NaN, the returned model computes it from its factors.
    cancellation: float = math.nan
    #: Under a learned prior, the noise's standard deviation in the caller's units.
    noise: float = 0.0

    @classmethod
    def of(cls, run: Run, runs: list[Run], options: Options, **fields: Any) -> Self:
        """From the final `run`, and the `runs` that the search finished."""
        return cls(
            factors=run.best.factors,
            error=run.best.error,
            errors=run.errors,
            stop_reason=run.stop_reason if options.free_modes else "tol",
            factors_converged=not options.free_modes or factors_converged(run),
            solutions=[each.best.factors for each in runs],
            **fields,
        )


def with_report(
    cp: CPTensor, outcome: Outcome, seconds: dict[str, float], **of_loss: Any
) -> RandomizedCPTensor:
    """The returned model. `of_loss` has the report's fields that depend on the loss."""
    report = Report(
        relative_error=outcome.error,
        compression_error=outcome.compression_error,
        core_shape=outcome.core_shape,
        errors=tuple(outcome.errors),
        n_iter=len(outcome.errors),
        converged=outcome.stop_reason == "tol",
        stop_reason=outcome.stop_reason,
        seconds=dict.fromkeys(("check", "compress", "solve", "refine"), 0.0) | seconds,
        cancellation=outcome.cancellation,
        n_starts=outcome.n_starts,
        factors_converged=outcome.factors_converged and outcome.stop_reason == "tol",
        **of_loss,
    )
    return RandomizedCPTensor(cp, report)


def measured_error(cp: CPTensor, options: Options, data: Operand) -> float:
    """The relative error of the model as it is returned, from a pass over the data."""
    return data.relative(data.precise_residual(from_cp(cp, options, data)))


def rounding_matters(
    cp: CPTensor, error: float, options: Options, data: Operand
) -> bool:
    """Whether storing the model in single precision may have changed its error.

    Rounding acts on each component, so large ones that cancel magnify it.
    """
    if options.rounding < 1e-10:
        return False
    norms = np.abs(to_host(cp.weights)).astype(float) / data.scale
    for factor in cp.factors:
        norms *= np.linalg.norm(np.abs(to_host(factor)).astype(float), axis=0)
    growth = data.relative(norms @ norms)
    # An expensive pass is made only for more than the rounding of the data's entries.
    if growth < policy.REREAD_GROWTH and data.cost(1) >= EXPENSIVE:
        return False
    return error < policy.NEAR_ROUNDING * options.rounding * growth


def warn_of_degeneracy(model: RandomizedCPTensor, options: Options) -> None:
    cancellation = model.report.cancellation
    if cancellation <= policy.HIGH_CANCELLATION or not options.free_modes:
        return
    first = "a lower rank" if options.stabilize else "stabilize=True, a lower rank"
    warn(
        "The components cancel each other, which is a sign of degeneracy: their "
        f"squared norms sum to {cancellation:.3g} times the model's "
        "(report.cancellation). Unless the data really holds such components, they "
        f"cannot be interpreted one by one. Try {first}, l2_reg or non_negative.",
        DegeneracyWarning,
    )
