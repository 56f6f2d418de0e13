"""One fit: choose a route, start, search, refine, output."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._compress.plan import needs
from .._input.source import Source
from .._linalg import Factors
from .._operands.base import Kind
from .._progress import Stopwatch
from ..result import RandomizedCPTensor
from .judge import Judge
from .options import Options, check_gaps
from .output import report
from .refinement import refine
from .routes.base import Route
from .routes.choice import choose_route
from .search import search


class Fitted(NamedTuple):
    model: RandomizedCPTensor
    #: What each start found, the best first, in the route's coordinates.
    solutions: list[Factors]
    route: Route


def fit(source: Source, options: Options, ranks: Sequence[int]) -> Iterator[Fitted]:
    """Fit each rank on one compression, with the source's backend active.

    This is the paper's Algorithm 2: compress X to B and bases Qₙ (step 1), start
    from B (2), iterate on B (3 to 11), recover Aₙ = QₙÃₙ (12) and normalize (13).
    Further starts and the refinement on X are additions.
    """
    clock, rng = Stopwatch(), options.rng
    kept = sum(ranks) if options.compares_starts else 0
    held = needs(source, options.plan, options.rank, kept=kept, init=options.init)
    data = source.load(held, options.verbose)
    check_gaps(options, data.kind is Kind.OBSERVED)
    clock.lap("check")
    shared = choose_route(data, options)
    clock.lap("compress")
    for rank in ranks:
        route, own = replace(shared, options=replace(options, rank=rank)), Stopwatch()
        judge, runs = search(Judge(route), rng)
        own.lap("solve")
        run = refine(judge, runs[0])
        own.lap("refine")
        model = report(route, run, clock.seconds | own.seconds)
        yield Fitted(model, [run.best.factors for run in runs], route)
