"""Weights that are constant along one mode, as when whole fibres are missing.

Every Gram matrix then follows from one slice of the weights, so a weighted sweep costs
little more than an unweighted one. A product along that mode never mixes missing
entries with observed ones, so the mode can be compressed as if the data were complete.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import tensorly as tl

from ..._backend import Array, adopt, cast, dtype_name, to_host, traceable
from ..._linalg import Factors, constant, inner, times
from ..base import Operand
from ..blocks import Blocked, Window, restrict, whole
from ..dense.compressed import Bases, lift, lower
from ..dense.tensor import Dense
from ..scaling import Block
from ..streamed.tensor import Streamed
from .dense import Masked
from .weighted import Paired


@traceable
@dataclass(frozen=True, eq=False)
class SharedWeights(Paired):
    #: The entries times their weights, or a compression of that.
    weighted: Operand
    #: One slice of the weights.
    weights: Dense
    #: The weighted energy of the data.
    total: float
    #: Residuals are summed over `entries`: the data, or else its core, which has these
    #: `bases` and the squared truncation error `discarded`.
    entries: Blocked
    bases: Bases
    discarded: float
    mean_weight: float
    effective_fraction: float

    @property
    def streams(self) -> bool:  # type: ignore[override]
        return self.entries.streams

    @property
    def energy(self) -> float:
        return self.total

    def cost(self, width: float) -> float:
        return self.weighted.cost(width) + self.weights.cost(width * (width + 3) / 2)

    def residual(self, factors: Factors) -> float:
        small = lower(factors, self.bases)
        total = self.discarded + self.entries.precise_residual(small)
        for mode, within in enumerate(lift(small, self.bases)):
            if self.bases[mode] is not None:
                # A prior's mean, a start or a constraint can take a factor out of the
                # span of its basis.
                outside = factors[mode] - within
                _, _, grams = next(self.equations(factors, [mode]))
                total += float(inner(outside, times(grams, outside)))
        return total


def times_weights(data: Operand) -> Operand:
    """The complete tensor of weights times entries."""
    if isinstance(data, Masked) and dtype_name(data.weights.array) == "bool":
        return data.values
    zero_model = [constant(np.zeros((1, length)), data.like) for length in data.shape]
    return data.imputed(zero_model, (0.0, 1.0))


def times_mean_weights(data: Masked, mask_slice: Dense, model: Factors) -> Dense:
    """W̄ X̂ + W (X − X̂), where W̄ is the mean of the weights W along a mode."""
    means = to_host(mask_slice.tensor()).real

    def entries(window: Window) -> Array:
        block = data.block(window)
        blend = _part_of(means, block.values, window), 1.0
        return block.imputed_entries(restrict(model, window), blend)

    return data.values.from_blocks(entries)


def under_weights(core: Dense, mask_slice: Dense, data: Operand) -> Blocked:
    """Undo `times_weights` on a core. The result is in blocks if `data` is."""
    divide = partial(_divided, to_host(mask_slice.tensor()).real)
    if isinstance(data, Streamed):
        return data.over(core).read_with(change=divide, masked=True)
    return divide(core, whole(core.shape))


def _divided(mask_slice: np.ndarray, block: Block, window: Window) -> Masked:
    values = block.values
    weights = _part_of(mask_slice, values, window)
    entries = values.array / tl.where(weights > 0, weights, 1.0)
    weights = weights + tl.zeros_like(entries.real)
    return Masked(Dense(entries, values.axes), Dense(weights, values.axes))


def _part_of(mask_slice: np.ndarray, values: Dense, window: Window) -> Array:
    """The weights of a block, in a form that broadcasts against its array."""
    own = tuple(w if n > 1 else slice(None) for w, n in zip(window, mask_slice.shape))
    weights = np.ascontiguousarray(mask_slice[own].transpose(values.axes))
    return cast(adopt(weights, values.like), dtype_name(values.array.real))
