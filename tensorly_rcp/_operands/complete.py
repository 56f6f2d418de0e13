"""The expected normal equations of complete data, for variational Bayes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._backend import Array, traceable
from .._linalg import Factors, gram, gram_product, row_energies
from .base import Operand, Wrapper
from .observed.weighted import Exact, Moments, Variances


@traceable
@dataclass(frozen=True, eq=False)
class Complete(Exact, Wrapper):
    """Gives a tensor with no mask its `moments`. All rows share one Gram matrix."""

    whole: Operand

    stacks = False

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        return self.whole.mttkrps(factors, modes)

    def moments(
        self, factors: Factors, modes: Sequence[int], variances: Variances
    ) -> Iterator[Moments]:
        def expected(mode: int) -> Array:
            variance = variances[mode].sum(axis=1) if mode in variances else 0.0
            return row_energies(factors[mode]) + variance

        grams = list(map(gram, factors))
        squares = list(map(expected, range(len(factors))))
        for mode, product in self.mttkrps(factors, modes):
            shared = gram_product(grams, without=mode)[None]
            yield mode, product, shared, gram_product(squares, without=mode)[:, None]
            grams[mode], squares[mode] = gram(factors[mode]), expected(mode)
