"""Turn a finished run into the returned model and its report."""

from .assembly import from_cp, to_cp
from .problem import Problem
from .result import RandomizedCPTensor, Report
from .solvers.loop import Run

# Within this many roundings of zero, storing the model changes its error visibly.
_NEAR_ROUNDING = 1000


def report(problem: Problem, run: Run, seconds: dict[str, float]) -> RandomizedCPTensor:
    data, options = problem.data, problem.options
    cp, error = to_cp(run.best.factors, options, data), run.best.error
    single = problem.rounding > 1e-10
    if single and error < _NEAR_ROUNDING * problem.rounding and not data.streams:
        error = problem.on_data.measure(from_cp(cp, options, data)).error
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
