"""A sample of the slices of a long mode, on which starts are screened."""

from typing import NamedTuple

import numpy as np

from ..._backend import adopt, contiguous, to_host
from ..._linalg import TINY, Factors
from ..._operands.blocks import Blocked
from ..._operands.dense.tensor import Dense
from ..._operands.observed.dense import Masked
from ..options import Options

# A sample has at least so many slices, slices per component, and observed entries.
_SLICES, _PER_COMPONENT, _ENTRIES = 64, 4, 2**16


class Sample(NamedTuple):
    data: Dense | Masked
    mode: int
    #: The indices of its slices, and the mode's full length.
    rows: np.ndarray
    length: int

    def extended(self, factors: Factors) -> Factors:
        """A model of all slices, in which the others have the mean of these."""
        own = factors[self.mode]
        factor = np.repeat(own.mean(axis=1, keepdims=True), self.length, axis=1)
        factor[:, self.rows] = own
        return [factor if m == self.mode else f for m, f in enumerate(factors)]


def sampled(data: Blocked, observed: int, options: Options) -> Sample | None:
    """None unless the sample would be at most half of the tensor."""
    assert isinstance(data, Dense | Masked)
    length = max(data.shape)
    count = max(_SLICES, _PER_COMPONENT * options.rank, _ENTRIES * length // observed)
    if 2 * count > length:
        return None
    mode = data.shape.index(length)
    # A component may live in a few slices, so those with large values are favoured.
    energies = to_host(data.values.slice_energies(mode)).astype(float)
    chances = energies / (energies.sum() + TINY) + 1 / length
    rows = np.sort(options.rng.choice(length, count, False, chances / chances.sum()))

    def taken(part: Dense) -> Dense:
        index = (*[slice(None)] * part.axes.index(mode), adopt(rows, part.array))
        return Dense(contiguous(part.array[index]), part.axes)

    values = taken(data.values)
    own = Masked(values, taken(data.weights)) if isinstance(data, Masked) else values
    return Sample(own, mode, rows, length)
