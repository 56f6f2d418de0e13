"""Multi-start for every loss: screen many starts, and finish the best.

CP has local minima whose errors differ by a fraction of a percent and whose components
differ wholly. A few sweeps show which starts lead to the good ones. So all runs make a
few sweeps, the best quarter makes some more, and only the best of those run to the end.
The runs advance together, as in concurrent ALS (Psarras and others, 2022).
"""

from collections.abc import Sequence
from itertools import islice
from typing import Protocol

from .._solvers.loop import Run
from . import policy


class Solver(Protocol):
    def advance(self, runs: Sequence[Run], limit: int) -> list[Run]:
        """Continue each run until it stops or has made `limit` sweeps in all."""

    def objective(self, run: Run) -> float:
        """The value by which runs are compared; lower is better."""


def multistart(
    solver: Solver,
    runs: list[Run],
    limit: int,
    finalists: int,
    pace: int = 1,
    screening: policy.Screening = policy.SCREENING,
) -> list[Run]:
    """Return up to `finalists` finished runs, the best first.

    Each is the winner of its own group of starts, as if from its own seed. The best few
    of one group would be those that head for the same minimum, and so always agree.

    A method that needs `pace` sweeps for the progress of one sweep of ALS is screened
    for that many times longer.
    """

    def advanced(groups: list[list[Run]], sweeps: int) -> list[list[Run]]:
        every = [run for group in groups for run in group]
        runs = iter(solver.advance(every, min(sweeps, limit)))
        return [sorted(islice(runs, len(own)), key=solver.objective) for own in groups]

    groups = [runs[first::finalists] for first in range(min(finalists, len(runs)))]
    for sweeps in screening.sweeps:
        if len(groups[0]) > 1:
            last, divisor = sweeps == screening.sweeps[-1], screening.divisor
            groups = advanced(groups, pace * sweeps)
            groups = [own[: 1 if last else -(-len(own) // divisor)] for own in groups]
    return advanced([[own[0] for own in groups]], limit)[0]
