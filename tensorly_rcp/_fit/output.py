"""Turn a finished run into the returned model and its report."""

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._backend import to_host
from .._solvers.loop import Run
from ..result import RandomizedCPTensor, Report
from .assembly import from_cp, to_cp
from .problem import Problem

# Within this many roundings of zero, storing the model changes its error visibly.
_NEAR_ROUNDING = 1000


def report(problem: Problem, run: Run, seconds: dict[str, float]) -> RandomizedCPTensor:
    data, options = problem.data, problem.options
    cp, error = to_cp(run.best.factors, options, data), run.best.error
    if _rounding_matters(problem, cp, error):
        error = data.relative(data.precise_residual(from_cp(cp, options, data)))
    approximation = problem.compression.approximation
    whole = problem.streamed_whole
    reason = run.stop_reason if options.free_modes else "tol"
    return RandomizedCPTensor(
        cp,
        Report(
            relative_error=error,
            compression_error=0.0
            if whole
            else approximation.relative(approximation.lost),
            core_shape=data.shape if whole else approximation.core.shape,
            errors=tuple(run.errors),
            n_iter=len(run.errors),
            converged=reason == "tol",
            stop_reason=reason,
            seconds=seconds,
        ),
    )


def _rounding_matters(problem: Problem, cp: CPTensor, error: float) -> bool:
    """Whether storing the model in single precision may have changed its error.

    Rounding acts on each component, so large ones that cancel magnify it.
    """
    if problem.rounding < 1e-10:
        return False
    sizes = np.abs(to_host(cp.weights)).astype(float) / problem.data.scale
    for factor in cp.factors:
        sizes *= np.linalg.norm(np.abs(to_host(factor)).astype(float), axis=0)
    growth = problem.data.relative(sizes @ sizes)
    # A source is read again only for more than the rounding of its own entries.
    if problem.data.streams and growth < 10:
        return False
    return error < _NEAR_ROUNDING * problem.rounding * growth
