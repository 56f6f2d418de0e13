"""One run of the solver, with the start from which it can be repeated."""

from typing import NamedTuple

from .._linalg import Factors
from .._progress import progress
from .._solvers.loop import Iterate, Run
from .refinement import watcher
from .routes.base import Route


class Attempt(NamedTuple):
    run: Run
    start: Factors
    #: That of the residual's strongest term, once it has been looked for.
    salience: float | None = None


def solved(route: Route, start: Factors, limit: int) -> Attempt:
    return continued(route, Attempt(Run(Iterate(start)), start), limit)


def continued(route: Route, attempt: Attempt, limit: int) -> Attempt:
    with progress(route.options.verbose, "start") as advance:
        run = route.solve(attempt.run, limit, watcher(advance))
    return attempt._replace(run=run)
