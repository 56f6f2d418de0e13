"""What a constraint is: a projection of one vector, applied by hierarchical ALS."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import tensorly as tl

from ..._backend import Array, compiled, repeat
from ..._linalg import constant, times


@dataclass(frozen=True)
class Constraint(ABC):
    """Calling it updates a factor, as any update rule does. Equal ones compile once."""

    keyword: ClassVar[str]

    @abstractmethod
    def project(self, vector: Array) -> Array:
        """The nearest vector that obeys the constraint."""

    @abstractmethod
    def feasible(self, factor: Array) -> Array:
        """A start near `factor` that obeys the constraint."""

    def __call__(
        self, gram: Array, descent: Array, factor: Array, stride: float
    ) -> Array:
        # A longer stride could leave the feasible set.
        return _term_by_term(gram, descent, factor, self)


@compiled("constraint")
def _term_by_term(
    gram: Array, descent: Array, factor: Array, constraint: Constraint
) -> Array:
    identity = constant(np.eye(len(factor)), factor)
    diagonal = tl.sum(gram * identity, axis=-1)
    coupling = gram / diagonal[..., None] - identity
    scales = tl.reshape(diagonal, (-1, len(factor))).T
    target = factor + descent / scales + times(coupling, factor)

    def update_term(term: int, rows: Array) -> Array:
        if gram.ndim == 2:
            others = coupling[term] @ rows
        else:
            others = tl.einsum("ir,ri->i", coupling[:, term], rows)
        return tl.index_update(rows, term, constraint.project(target[term] - others))

    return repeat(len(factor), update_term, tl.copy(factor))
