"""The iteration of the robust loss: clean the data, fit by least squares, and repeat.

One such step is a *round*. It is like one of expectation-maximization (EM). The
*cleaned* tensor holds pseudo-observations: the model, plus each residual in proportion
to its posterior inlier probability. It has the same missing entries as the data, so
every strategy and constraint of least squares applies to it. Models are compared by
their `cost`, the mean negative log-likelihood of a sample of the entries.

A *cold* round fits from new starts, and a *warm* one goes on from the last model.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeAlias

from ..._linalg import Factors, balance, gram, hadamard
from ..._operands.base import Operand
from ..._operands.entrywise import Rule, changed
from ..._solvers.noise import ModelResiduals, Sample
from ..._solvers.safeguards import safeguarded

# The start from the median makes so many rounds, each of which winsorizes (clips) this
# fraction of the residuals.
_WINSORIZED_ROUNDS, _WINSORIZED = 5, 0.2
# While a round lowers the cost by more than this, the cleaned tensor still changes too
# much to be worth a search with many starts.
_LARGE_GAIN = 0.01
# Until then the fits are preliminary, for at most so many rounds after the starts.
_PRELIMINARY_ROUNDS = 10
# The search is repeated once the cost has fallen this much since the last one.
_SEARCH_AGAIN = 0.1
# A round after the search begins this fraction of the last step further on.
_MOMENTUM = 0.8
# Single precision is used while the noise is above this fraction of the model's values.
# Its rounding is then far below the noise in the factors.
_SINGLE_NOISE = 2**-8

#: A model's factors, and a record that its fit has left with them.
Found: TypeAlias = tuple[Factors, Any]
#: A least-squares fit. It takes a tensor, a start or None, and whether a preliminary
#: fit will do.
Refit: TypeAlias = Callable[[Any, Found | None, bool], Found]


@dataclass
class Rounds:
    sample: Sample
    refit: Refit
    #: The free modes.
    modes: tuple[int, ...]
    #: Whether `refit` accepts a tensor with further entries masked.
    can_mask: bool = False
    #: The data in single precision, if that may serve in its place.
    single: Operand | None = None
    #: The record of the latest search.
    search: Any = None
    #: The cost of the model that cleaned the tensor for that search.
    _searched_at: float = math.inf
    #: The latest cleaned tensor, whose memory the next one reuses.
    _cleaned: Operand | None = None

    def start(self, *given: Factors) -> ModelResiduals:
        """Make preliminary rounds from the best of several starts, and then a search.

        The winsorized start from the median withstands outliers of one sign and in
        ridges. The start from least squares preserves real peaks on a flat baseline.
        Its round is cold, since some of its components have fitted outliers.
        """
        # Least squares comes first, while no cleaned tensor takes up memory.
        sample, plain, last = self.sample, self.plain, self._winsorized()
        best = self._round(last, warm=True)
        for start in [*map(sample.assess, given), plain]:
            if sample.prefers(other := self._round(start), best):
                last, best = start, other
        for _ in range(_PRELIMINARY_ROUNDS):
            if best.cost > last.cost - _LARGE_GAIN:
                break
            last, best = best, _better(best, self._round(best, warm=True))
        return self._searched(self._with_outliers_masked(best))

    @cached_property
    def plain(self) -> ModelResiduals:
        """A preliminary least-squares fit of the data as it is."""
        return self.sample.assess(*self.refit(self._data, None, True))

    def after(self, model: ModelResiduals) -> Iterator[tuple[ModelResiduals, float]]:
        """Yield the model after each further round, and that round's fall in cost."""
        start = model
        while True:
            last, model = model, self._round(start, preliminary=False, warm=True)
            settled = model.cost > start.cost - _LARGE_GAIN
            if settled and model.cost < self._searched_at - _SEARCH_AGAIN:
                last = model = self._searched(model)
            yield model, start.cost - model.cost
            start = self._extrapolated(last, model)

    def _extrapolated(
        self, last: ModelResiduals, now: ModelResiduals
    ) -> ModelResiduals:
        """A model further along the latest step, if that is better."""
        if self._scores:
            return now
        pairs = zip(balance(last.factors, self.modes), balance(now.factors, self.modes))
        ahead = [new + _MOMENTUM * (new - old) for old, new in pairs]
        return _better(now, self.sample.assess(ahead))

    def _winsorized(self) -> ModelResiduals:
        """Clipping rejects no entry, so a fit needs no mixture and no safeguard yet."""
        sample, factors, found = self.sample, self.sample.median, None
        for _ in range(_WINSORIZED_ROUNDS):
            if found and self._scores:
                factors = safeguarded(
                    sample, sample.assess(factors), self.modes
                ).factors
            rule = sample.clip(factors, _WINSORIZED)
            found = self.refit(self._clean(rule, factors, rule.limit), found, True)
            factors, record = found
        return sample.assess(factors, record)

    def _with_outliers_masked(self, model: ModelResiduals) -> ModelResiduals:
        """Fit a small tensor once with its outliers masked instead of replaced.

        A real peak that was classed as an outlier has the model's value in the cleaned
        tensor, and a surplus component could keep fitting that value in every round.
        """
        inliers = self.sample.inliers(model) if self.can_mask else None
        if inliers is None:
            return model
        trial = self.sample.assess(*self.refit(inliers, None, True))
        return model if self.sample.prefers(model, trial) else trial

    def _searched(self, model: ModelResiduals) -> ModelResiduals:
        found = self._round(model, preliminary=False)
        self.search, self._searched_at = found.record, model.cost
        return _better(model, found)

    def _round(
        self, model: ModelResiduals, preliminary: bool = True, warm: bool = False
    ) -> ModelResiduals:
        """Clean the data by `model`, and fit it."""
        safe = safeguarded(self.sample, model, self.modes)
        cleaned = self._clean(safe.noise, safe.factors, safe.noise.scale)
        start = (model.factors, model.record) if warm else None
        return self.sample.assess(*self.refit(cleaned, start, preliminary))

    def _clean(self, rule: Rule, factors: Factors, noise: float) -> Operand:
        if self.single:
            mean_square = float(hadamard(map(gram, factors)).sum()) / self.single.size
            if noise**2 < _SINGLE_NOISE**2 * mean_square:
                self.single = self._cleaned = None
        self._cleaned = changed(self._data, rule, factors, self._cleaned)
        return self._cleaned

    @property
    def _scores(self) -> bool:
        """Scores take no shortcuts: a row could end in another of its local optima."""
        return len(self.modes) == 1

    @property
    def _data(self) -> Operand:
        return self.single or self.sample.data


def _better(*models: ModelResiduals) -> ModelResiduals:
    return min(models, key=attrgetter("cost"))
