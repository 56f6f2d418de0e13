"""The interface of a loss: fit models, score new samples, and compare ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple, NoReturn

import numpy as np

from ..._backend import Array
from ..._input.source import Source
from ..._linalg import Factors
from ..._operands.base import Operand
from ..._operands.blocks import Blocked
from ..._operands.observed.mask_stats import mask_statistics
from ..._progress import Stopwatch
from ...result import RandomizedCPTensor
from ..assembly import from_cp
from ..options import Keywords, Options
from ..strategies.base import Strategy


class Fitted(NamedTuple):
    model: RandomizedCPTensor
    #: The factors of each finished run, the best first, in the strategy's coordinates.
    solutions: list[Factors]
    data: Blocked
    #: Only least squares has one.
    strategy: Strategy | None = None
    #: Under a learned prior, the noise's standard deviation in the caller's units.
    noise: float = 0.0


class Scoring(NamedTuple):
    """The problem of finding the scores of new samples."""

    data: Blocked
    factors: Factors
    mode: int
    #: Maps data to the least-squares factor of `mode`, under any Gaussian prior.
    solve: Callable[[Blocked], Array]
    budget: int | None
    #: The model's factor in `mode`, scaled to match `factors`, in the data's own units.
    fitted_rows: np.ndarray
    #: The standard deviation of the noise in those units; 0 if the model has no prior.
    noise: float
    #: Whether the caller asked for non-negative scores, which `solve` then gives.
    non_negative: bool = False
    #: The model's `Report.dispersion`, if it was fitted with the loss that scores.
    dispersion: float | None = None


class Score(NamedTuple):
    """What ranks are compared by."""

    error: float
    #: The effective sample size under white noise, as a fraction of all entries.
    effective_fraction: float


class Loss(ABC):
    name: ClassVar[str]
    #: Whether one pass over new samples gives their scores.
    scores_at_once: ClassVar[bool] = False

    @abstractmethod
    def fit(
        self, data: Blocked, options: Options, ranks: Sequence[int], clock: Stopwatch
    ) -> Iterator[Fitted]:
        """Fit each rank. `clock` has timed the loading."""

    @abstractmethod
    def scores(self, problem: Scoring) -> Array:
        """The best factor of the scored mode, given the others."""

    @abstractmethod
    def error(self, data: Blocked, factors: Factors) -> float:
        """A dimensionless measure of misfit, proportional to the noise level."""

    def score(self, fitted: Fitted, options: Options) -> Score:
        data = fitted.data
        effective_fraction = (
            mask_statistics(data, checked=True).observed if data.has_missing else 1.0
        )
        return Score(
            self.error(data, from_cp(fitted.model, options, data)), effective_fraction
        )

    def complete_surrogate(self, fitted: Fitted, factors: Factors) -> Operand:
        """The cheapest complete tensor on which to compute the core consistency."""
        return fitted.data.imputed(factors)

    def readable(self, source: Source, structured: bool = False) -> Source:
        """The source as this loss must read it, with or without a structure."""
        return source

    def check_source(self, source: Source) -> None:
        """Refuse a tensor that this loss has no meaning for."""
        if source.is_compressed:
            self.refuse("a compressed tensor", "pass the full one")
        if source.dtype.startswith("complex"):
            self.refuse("a complex tensor", "pass real values")

    def check_keywords(self, given: Keywords, options: Options) -> None:  # noqa: B027
        """Refuse what this loss would not honour."""

    def refuse(self, what: str, remedy: str = "remove one of them") -> NoReturn:
        raise ValueError(f'loss="{self.name}" does not work with {what}; {remedy}.')
