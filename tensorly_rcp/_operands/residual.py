"""The residual of a CP model, as an implicit operand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import tensorly as tl

from .._backend import Array, traceable
from .._linalg import Factors, conj, hadamard, join
from .base import Operand, Wrapper


@traceable
@dataclass(frozen=True, eq=False)
class Residual(Wrapper):
    """The tensor `whole` minus the model `components`, which is never formed.

    `left` is the energy of that difference. Errors stay relative to `whole`.
    """

    whole: Operand
    components: Factors
    left: float

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return self.whole.is_sparse

    def depth(self, mode: int) -> int:
        return self.whole.depth(mode)

    @property
    def energy(self) -> float:
        return self.left

    def relative(self, squared_error: float) -> float:
        return self.whole.relative(squared_error)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        for mode, product in self.whole.mttkrps(factors, modes):
            cross_gram = hadamard(
                tl.matmul(conj(factors[other]), tl.transpose(components))
                for other, components in enumerate(self.components)
                if other != mode
            )
            yield mode, product - tl.matmul(cross_gram, self.components[mode])

    def residual(self, factors: Factors) -> float:
        return self.whole.residual(join(self.components, factors))
