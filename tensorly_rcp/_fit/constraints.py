"""Read the keywords that constrain a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._input.arguments import checks as check
from .._solvers.constraints import TABLE, Constraint, Constraints


def read_constraints(given: Mapping[str, Any], order: int, dtype: str) -> Constraints:
    constraints: list[Constraint | None] = [None] * order
    for keyword, kind in TABLE.items():
        modes = check.flagged_modes(given[keyword], keyword, order)
        check.real_data(modes, dtype)
        for mode in modes:
            constraints[mode] = kind()
    return tuple(constraints)


def check_fixed(constraint: Constraint | None, factor: np.ndarray, mode: int) -> None:
    """A fixed factor comes back as it is, so it has to obey its constraint already."""
    if constraint and not all(
        np.array_equal(constraint.project(v), v) for v in factor.T
    ):
        raise ValueError(
            f"Mode {mode} is in fixed_modes and {constraint.keyword}, but its factor "
            "in init breaks that constraint; take it out of one of them."
        )
