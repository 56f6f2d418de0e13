"""Sweeps that multiply a large core in single precision.

They do so only while both the error and the gains are above its rounding.
"""

import functools
from dataclasses import dataclass, replace

from .._backend import cast, is_complex
from .._linalg import Factors
from .._operands.dense.compressed import Compressed
from .loop import Iterate
from .sweep import Sweep


@dataclass(frozen=True)
class MixedPrecision(Sweep):
    """Its errors have about six digits, so a run's final error must be recomputed."""

    operand: Compressed

    def __call__(
        self, current: Iterate, previous: Factors, momentum: float, strength: float
    ) -> Iterate:
        move = current, previous, momentum, strength
        if current.needs_double or not self._single_resolves(current):
            return super().__call__(*move)._replace(needs_double=current.needs_double)
        new = self._single(*move)
        gain = current.objective(strength) - new.objective(strength)
        return new._replace(needs_double=abs(gain) < new.rounding)

    def _single_resolves(self, model: Iterate) -> bool:
        energy = self.operand.energy
        sizes = energy * model.error**2, energy * model.cancellation
        return model.energies is not None and self._single.operand.resolves(*sizes)

    @functools.cached_property
    def _single(self) -> Sweep:
        core = self.operand.core
        narrow = cast(core.array, "complex64" if is_complex(core.array) else "float32")
        operand = replace(self.operand, core=replace(core, array=narrow))
        return Sweep(operand, self.rules, self.ridge)


def fits_single(energy: float) -> bool:
    """Whether products with a core of this energy stay within float32's range."""
    return 1e-20 < energy < 1e20
