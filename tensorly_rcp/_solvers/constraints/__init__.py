"""The constraints on a factor, one file each. A sweep sees only a mode's update."""

from typing import TypeAlias

from ..._backend import compiled
from ..._linalg import Factors
from .base import Constraint
from .non_negative import NonNegative

#: Per mode, its constraint if it has one.
Constraints: TypeAlias = tuple[Constraint | None, ...]

TABLE = {kind.keyword: kind for kind in (NonNegative,)}


@compiled("constraints")
def feasible(factors: Factors, constraints: Constraints) -> Factors:
    """Make a start obey the constraints."""
    return [c.feasible(f) if c else f for f, c in zip(factors, constraints)]
