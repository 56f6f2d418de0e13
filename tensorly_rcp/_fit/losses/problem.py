"""One tensor under one likelihood: its storage, its precision and its steps."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tensorly as tl

from ..._backend import borrowed_threads, use
from ..._input.budget import MemoryEstimate
from ..._input.loading.sparse import as_sparse, workspace_for
from ..._linalg import Factors
from ..._operands.blocks import Blocked
from ..._operands.dense.tensor import Dense
from ..._operands.entrywise import nonzeros
from ..._operands.likelihood import Distribution, Family, Likelihood
from ..._operands.sparse.tensor import Sparse
from ..._operands.streamed.tensor import Streamed
from ..._solvers.constraints import Constraints
from ..._solvers.descent import Descent
from ..._solvers.fisher import FisherScoring
from ..._solvers.multiplicative import Multiplicative
from .survey import Survey

# Below these fractions of nonzero or observed entries, a COO list is quicker: for
# Fisher scoring, and for multiplicative updates.
_FEW, _FEW_TO_MULTIPLY = 0.03, 0.1
# Fisher scoring needs a third of the sweeps of those updates, but its cost grows with
# the square of the rank. Above this rank they are quicker.
_FISHER_RANK = 20
# A mean of zero counts as this fraction of the least positive value. That is taken to
# be at least the second fraction of the data's mean, or its reciprocal could overflow.
_OFFSET, _RANGE = 1e-9, 1e-40
# A constraint can set the mean of a positive entry to zero. A step from there succeeds
# only if the offset is this many times larger.
_STRUCTURED_OFFSET = 1e5
# Single precision is worth its copies from this many entries, and has the range for
# values and weights within this factor of 1.
_SINGLE_SIZE, _SINGLE_RANGE = 2**14, 1e6


@dataclass(frozen=True, eq=False)
class Problem:
    """It is made on the data's backend, and used within `on_host`."""

    likelihood: Likelihood
    facts: Survey

    @classmethod
    def of(
        cls, data: Blocked, family: Family, facts: Survey, budget: int | None
    ) -> "Problem":
        mean = facts.mean or 1.0
        offset = _OFFSET * max(min(facts.least, mean), _RANGE * mean) * family.positive
        room = math.inf if budget is None else budget / 8 - 2 * data.size
        room = data.spare if isinstance(data, Streamed) else room
        distribution = Distribution(family, 0.0, offset)
        return cls(Likelihood(data, distribution, tl.get_backend(), room), facts)

    @property
    def data(self) -> Blocked:
        return self.likelihood.data

    @property
    def dispersion(self) -> float:
        """The parameter of the deviance; 0 if it has none, or that is not yet known."""
        return self.likelihood.distribution.dispersion

    @contextmanager
    def on_host(self) -> Iterator[None]:
        """Everything but the passes over the data is small, and runs in NumPy."""
        # Idle BLAS threads would spin on the CPUs that the backend's threads need next.
        with use("numpy"), borrowed_threads(self.likelihood.backend != "numpy"):
            yield

    def listed(self, rank: int, budget: int | None, multiplies: bool) -> "Problem":
        """With a COO list if few entries are observed or, for Poisson, nonzero."""
        few = (_FEW_TO_MULTIPLY if multiplies else _FEW) * self.data.size
        data, needs = self.data, MemoryEstimate(0, rank)
        if data.has_missing and self.facts.observed < few:
            data = as_sparse(data, self.facts.observed, needs, budget)
        elif multiplies and type(data) is Dense and self.facts.nonzero < few:
            coords, values, _ = nonzeros(data)
            # The array was loaded whole only if the budget has room for copies of it.
            numbers = None if budget is None else data.size
            room = workspace_for(data.shape, len(values), needs, numbers)
            sparse = Sparse.of(coords, values, data.shape, room, data.like)
            data = replace(sparse, scale=data.scale)
        return replace(self, likelihood=replace(self.likelihood, data=data))

    def at(self, dispersion: float) -> "Problem":
        return replace(self, likelihood=self.likelihood.at(dispersion=dispersion))

    def in_precision(self, single: bool) -> "Problem":
        """Single precision is used only if it is quicker, and has the range."""
        facts, own = self.facts, self.likelihood
        sizes = np.array([facts.mean, facts.least, facts.typical, facts.mean_weight])
        in_range = ((sizes > 1 / _SINGLE_RANGE) & (sizes < _SINGLE_RANGE)).all()
        single = bool(
            single and in_range and own.copies and facts.observed >= _SINGLE_SIZE
        )
        return replace(self, likelihood=replace(own, single=single))

    @cached_property
    def constant(self) -> Factors:
        """The model that gives every entry the data's mean."""
        rows = [np.ones((1, length)) for length in self.data.shape]
        rows[0] *= self.likelihood.distribution.family.link(self.facts.mean)
        return rows

    @cached_property
    def null_deviance(self) -> float:
        return self.likelihood.misfit(self.constant).deviance or 1.0

    @property
    def weight(self) -> float:
        """The mean working weight, where the model's energy lies."""
        facts, own = self.facts, self.likelihood.distribution
        level = self.constant[0][0, :1]
        (weight,), _ = own.family.working(level, level + own.offset, own.dispersion)
        if own.family.positive and facts.mean:
            # Large means have most of the energy, and small weights. The noise of
            # counts adds their mean to their mean square.
            squares = facts.mean_square - facts.mean * facts.integers
            weight /= max(squares / facts.mean**2, 1)
        return float(weight) * facts.mean_weight

    def step(
        self, modes: tuple[int, ...], constraints: Constraints, rank: int = 1
    ) -> Descent:
        likelihood, unit = self.likelihood, self.null_deviance
        own = likelihood.distribution
        if any(getattr(constraints[m], "structured", False) for m in modes):
            likelihood = likelihood.at(offset=_STRUCTURED_OFFSET * own.offset)
        elif own.family.multiplies and (self.data.is_sparse or rank > _FISHER_RANK):
            return Multiplicative(likelihood, modes, unit)
        return FisherScoring(likelihood, modes, unit, constraints, self.weight)
