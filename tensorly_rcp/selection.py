"""Fit several ranks on one compression, and suggest one."""

import math
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import _backend
from ._compress import plan as planning
from ._fit.assembly import from_cp
from ._fit.options import Options, check_options
from ._fit.problem import Problem, compress_for_fit
from ._fit.refinement import lifted, refine
from ._fit.reporting import report
from ._fit.search import second_chance, solve_starts
from ._input import arguments as check
from ._input.source import Source, open_source
from ._operands.base import Operand
from ._progress import Stopwatch
from ._rank import diagnostics
from ._rank.suggestion import suggest_rank
from .decomposition import randomized_parafac
from .result import RandomizedCPTensor


@dataclass(frozen=True, eq=False, repr=False)
class RankSweep:
    """The result of `rank_sweep`. Every dictionary is keyed by rank."""

    models: dict[int, RandomizedCPTensor]
    errors: dict[int, float]
    core_consistency: dict[int, float]
    similarity: dict[int, float]
    suggested_rank: int

    def __repr__(self) -> str:
        lines = ["rank       error  core consistency  similarity"]
        for rank, error in self.errors.items():
            mark = "  <- suggested" if rank == self.suggested_rank else ""
            lines.append(
                f"{rank:4d}  {error:10.5g}  {self.core_consistency[rank]:16.4g}  "
                f"{self.similarity[rank]:10.3f}{mark}"
            )
        return "\n".join(lines)


def rank_sweep(
    tensor: Any, ranks: Iterable[int], *, n_starts: int = 3, **options: Any
) -> RankSweep:
    """Compress once, fit every rank, and suggest one.

    If the error stops falling by more than noise could explain, the suggestion is
    the rank where it stops. Otherwise it is, among the ranks that are consistent or
    on which all starts agree, the one after which the error's fall slows most.

    Parameters
    ----------
    tensor : array-like, CompressedTensor or TuckerTensor
        The data, as for `randomized_parafac`.
    ranks : iterable of int
        The ranks to fit. Go beyond the one that you expect.
    n_starts : int, default 3
        Starts per rank. With one, the similarity is 1 and says nothing.
    **options
        Keywords of `randomized_parafac`, except a CP tensor as `init`, `fixed_modes`
        and `return_errors`. Above 2 million entries, with no mask or constraint,
        ``n_refine="auto"`` means no refinement here.

    Returns
    -------
    RankSweep
        It prints as a table, and has ``suggested_rank`` and four dictionaries keyed by
        rank: ``models``; their relative ``errors``; their ``core_consistency``, up to
        100; and ``similarity``, the mean agreement of the other starts with the best,
        from 0 to 1, ignoring order, sign and scale.

    Examples
    --------
    >>> from tensorly_rcp import datasets, rank_sweep
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, noise=0.2, random_state=0)
    >>> rank_sweep(tensor, range(1, 6), random_state=0).suggested_rank
    3
    """
    clock = Stopwatch()
    ranks = _checked_ranks(ranks)
    given = _with_defaults(options) | {"n_starts": check.count(n_starts, "n_starts", 1)}
    source = open_source(tensor, given["mask"], given["max_memory"], compressed=True)
    shared = _shared_options(source, ranks[-1], given)
    rng = check.generator(given["random_state"])
    models, consistency, similarity = {}, {}, {}
    with _backend.use(source.backend):
        needs = planning.needs(source, shared.plan, shared.rank, kept=sum(ranks))
        data = source.load(needs, shared.verbose)
        clock.lap("check")
        compression = compress_for_fit(data, shared, rng)
        clock.lap("compress")
        seed = int(rng.integers(2**31))
        for rank in ranks:
            problem = Problem(data, compression, replace(shared, rank=rank), seed)
            models[rank], similarity[rank] = _fit(problem, rng, clock.seconds)
            consistency[rank] = _consistency(problem, models[rank])
    errors = {rank: model.report.relative_error for rank, model in models.items()}
    stable = similarity if n_starts > 1 else {}
    exact = 100 * float(np.finfo(source.dtype).eps)
    suggested = suggest_rank(
        errors, consistency, stable, data.shape, compression.observed, exact
    )
    return RankSweep(models, errors, consistency, similarity, suggested)


def _checked_ranks(ranks: Any) -> list[int]:
    if not isinstance(ranks, Iterable) or isinstance(ranks, str):
        raise TypeError(f"ranks is {ranks!r}; give several, such as range(1, 7).")
    checked = sorted({check.count(rank, "each of ranks", 1) for rank in ranks})
    if not checked:
        raise ValueError("ranks is empty; give several, such as range(1, 7).")
    return checked


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    defaults = dict(randomized_parafac.__kwdefaults__ or {})
    del defaults["return_errors"]
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"rank_sweep does not take {unknown}; remove them.")
    given = defaults | dict(options)
    if not isinstance(given["init"], str):
        raise ValueError(
            "A CP tensor as init suits only one rank; leave it and fixed_modes out."
        )
    return given


def _shared_options(source: Source, rank: int, given: Mapping[str, Any]) -> Options:
    options = check_options(source, rank, given)
    # Refining every rank would cost many times the one compression.
    costly = math.prod(source.shape) > planning.SMALL
    plain = source.mask is None and not options.non_negative
    if options.n_refine is None and costly and plain:
        return replace(options, n_refine=0)
    return options


def _fit(
    problem: Problem, rng: np.random.Generator, shared_seconds: dict[str, float]
) -> tuple[RandomizedCPTensor, float]:
    """The best model at one rank, and how well the other starts agree with it."""
    clock = Stopwatch()
    runs = solve_starts(problem, rng)
    # One start that merely got stuck should not make a sound rank look unstable.
    runs = [second_chance(problem, run, runs[0]) for run in runs]
    best, *others = sorted(runs, key=lambda run: run.best.objective)
    scores = [diagnostics.similarity(best.best.factors, r.best.factors) for r in others]
    clock.lap("solve")
    run = refine(problem, lifted(problem, best))
    clock.lap("refine")
    model = report(problem, run, shared_seconds | clock.seconds)
    return model, min(statistics.fmean(scores or [1.0]), 1.0)


def _consistency(problem: Problem, model: RandomizedCPTensor) -> float:
    # The measure depends on how a component's size is shared among the modes, so it
    # is taken on the factors as returned, with the weights in the first.
    factors = from_cp(model, problem.options, problem.data)
    n_refine = problem.options.n_refine
    unrefined = problem.compression.settled if n_refine is None else n_refine == 0
    in_span = unrefined and problem.exact and not problem.on_whole
    data: Operand = problem.compression.approximation if in_span else problem.data
    return diagnostics.core_consistency(data.filled(factors), factors)
