"""Read the keywords that constrain a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._input.arguments import checks as check
from .._input.arguments.keywords import _only_in
from .._solvers.constraints import TABLE, Constraint, Constraints, NonNegative

_REFUSED = (
    "orthogonal",
    "unimodality",
    "monotonicity",
    "smoothness",
    "l1_reg",
    "group_lasso",
    "l2_square_reg",
    "hard_sparsity",
    "normalized_sparsity",
    "soft_sparsity",
    "simplex",
    "normalize",
)


def read_constraints(
    given: Mapping[str, Any], shape: tuple[int, ...], rank: int, dtype: str
) -> Constraints:
    for name in _REFUSED:
        _only_in("constrained_parafac")(name, given[name], {})
    order = len(shape)
    constraints: list[Constraint | None] = [None] * order
    for keyword, kind in TABLE.items():
        modes = check.flagged_modes(given[keyword], keyword, order)
        check.real_data(modes, dtype)
        for mode in modes:
            constraints[mode] = kind()
    return tuple(constraints)


def check_per_sample(given: Mapping[str, Any], shape: tuple[int, ...]) -> None:
    """Refuse a constraint on mode 0 that ties one sample's scores to another's."""
    own = read_constraints(given, shape, 1, "float64")[0] if shape else None
    if own and own != NonNegative():
        raise ValueError(
            f"{own.keyword} on mode 0 couples the samples, which are scored one by "
            "one; give it for the other modes only."
        )


def check_fixed(constraint: Constraint | None, factor: np.ndarray, mode: int) -> None:
    """A fixed factor comes back as it is, so it has to obey its constraint already."""
    if constraint and not all(
        np.array_equal(constraint.project(v), v) for v in factor.T
    ):
        raise ValueError(
            f"Mode {mode} is in fixed_modes and {constraint.keyword}, but its factor "
            "in init breaks that constraint; take it out of one of them."
        )
