"""Data under a likelihood: a model's deviance, and the sums that its updates need.

Around a model m, half the deviance has the gradient −s, where s is the *score*, and the
expected curvature w, the Fisher information. To second order it is therefore a weighted
least-squares problem, with the *working weights* w and the *working response* m + s/w
(McCullagh and Nelder, 1989). A mask multiplies the deviance and the working weights.

Factors come from the host and sums return there, while NumPy is the active backend.
Only the passes over the data run on the data's own backend and device.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorly as tl

from .._backend import (
    Array,
    adopt,
    cast,
    compiled,
    most_chunks,
    to_host,
    traceable,
    use,
)
from .._linalg import TINY, Factors, gram, hadamard
from .base import Operand, Wrapper
from .blocks import Blocked, Kernel, Partials, Window, block_shape, restrict, windows
from .dense.tensor import Dense, InMemory, squarest_split
from .entrywise import EntryBatch, InMemoryBlock, batches, weights_of
from .observed.base import MaskedBlock
from .observed.dense import Masked
from .observed.sparse import SparseMasked
from .observed.weighted import STACKS, Weighted, WeightedBlocks
from .sparse.tensor import Sparse

# Several arrays of this many entries fit in the processor's cache together.
_CACHED = 2**17
# The values, the mask and the working problem are copies, and so are some temporaries.
_COPIES = 6
# Beyond the tensor's size, products with all pairs of components may take this many
# numbers.
_PARTIALS = 2**25


class Family(ABC):
    """A distribution and its link, as elementwise functions of data x and a model m."""

    #: Whether the model is itself the mean, and must stay positive.
    positive: ClassVar[bool] = False
    #: Whether multiplicative updates lower its deviance. They skip unstored zeros.
    multiplies: ClassVar[bool] = False

    def link(self, mean: float) -> float:
        """The model's entry for this mean."""
        return mean

    def mean(self, m: Array) -> Array:
        """The inverse of the link."""
        return m

    @abstractmethod
    def deviance(self, x: Array, m: Array, dispersion: float) -> Array:
        """Half of each entry's deviance. It must be finite at x = 0, as in a gap."""

    @abstractmethod
    def working(self, x: Array, m: Array, dispersion: float) -> tuple[Array, Array]:
        """The working weights and the working response."""


@traceable
@dataclass(frozen=True)
class Distribution:
    """A family with its parameters."""

    family: Family = field(metadata={"static": True})
    dispersion: float = 0.0
    #: Added to the model, so that a mean of zero divides nothing.
    offset: float = 0.0
    #: Whether the deviance has no offset where it needs none, and so may be infinite.
    exact: bool = field(default=False, metadata={"static": True})

    def working(self, batch: EntryBatch) -> tuple[Array, Array]:
        model = batch.model + self.offset
        weights, response = self.family.working(batch.values, model, self.dispersion)
        return batch.weighted(weights), response - self.offset


class Misfit(NamedTuple):
    """A model's deviance, and the relative error of its means."""

    deviance: float
    error: float


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data and its distribution. Only Poisson counts may have unstored zeros."""

    data: Blocked
    distribution: Distribution
    backend: str
    #: How many double-precision numbers it may hold.
    room: float = 0.0
    #: Whether its `copies` are in single precision.
    single: bool = False

    @property
    def copies(self) -> bool:
        """Whether it keeps the working problem of a dense tensor in memory."""
        return isinstance(self.data, InMemory) and _COPIES * self.data.size <= self.room

    @property
    def rounding(self) -> float:
        """The relative rounding error of its sums."""
        return 1e-6 if self.single else 1e-13

    def at(self, **parameters: Any) -> "Likelihood":
        """With other parameters of the distribution, and the same copies."""
        other = copy.copy(self)
        own = replace(self.distribution, **parameters)
        vars(other).update(distribution=own, _entries=self._entries)
        return other

    def on_device(self) -> AbstractContextManager[None]:
        return nullcontext() if self.backend == "numpy" else use(self.backend)

    def placed(self, factors: Factors) -> Factors:
        with self.on_device():
            return [adopt(factor, self.data.like) for factor in factors]

    def misfit(self, factors: Factors) -> Misfit:
        kernel = partial(_misfit_partials, self.distribution, self.placed(factors))
        half, squared = self._sum(kernel, "deviance")[0].tolist()
        with self.on_device():
            return Misfit(max(2 * half, 0.0), self.data.relative(squared))

    def exact_misfit(self, factors: Factors) -> Misfit:
        """In double precision. If the model rules a value out, that is infinite."""
        own = replace(self.distribution, exact=True)
        deviance, error = Likelihood(self.data, own, self.backend).misfit(factors)
        return Misfit(math.inf if math.isnan(deviance) else deviance, error)

    def poisson_sums(self, factors: Factors, mode: int) -> tuple[Array, Array]:
        """The MTTKRPs of the weights times x / m, and of the weights alone."""
        own = self.distribution.offset, self.placed(factors), mode
        ratios, *exposure = self._sum(partial(_poisson_partials, *own), f"mode {mode}")
        others = (f.sum(axis=1) for m, f in enumerate(factors) if m != mode)
        return ratios, exposure[0] if exposure else hadamard(others)[:, None]

    def equations(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The working problem around `factors` as they are now; see `Operand`."""
        own = self.placed(factors)
        with self.on_device():
            equations = self._working(list(own)).equations(own, modes)
        while True:
            with self.on_device():
                if (found := next(equations, None)) is None:
                    return
            mode, mttkrp, grams = found
            yield mode, to_host(mttkrp), to_host(grams)
            (own[mode],) = self.placed([factors[mode]])

    def _sum(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        with self.on_device():
            kernel = kernel if self.copies else partial(_in_double, kernel)
            return self._entries.sum_blocks(kernel, label)

    @cached_property
    def _entries(self) -> Blocked:
        """The data in the precision of the passes, if it may be copied."""
        data, dtype = self.data, "float32" if self.single else "float64"
        if not self.copies:
            return data
        assert isinstance(data, Dense | Masked)
        parts = [data.values, *([data.weights] if isinstance(data, Masked) else [])]
        with self.on_device():
            own = [Dense(cast(part.array, dtype), data.axes) for part in parts]
        return Masked(*own) if data.has_missing else own[0]

    @cached_property
    def _spent(self) -> list[Array]:
        """The latest working arrays. Reusing their memory avoids page faults."""
        return [tl.zeros_like(self._entries.like) for _ in range(2)]

    def _working(self, factors: Factors) -> Operand:
        data, rank = self._entries, len(factors[0])
        if isinstance(data, SparseMasked):
            return Weighted.of(_working_block(data, self.distribution, factors))
        if self.copies:
            assert isinstance(data, InMemory)
            _, rows, columns = squarest_split(tuple(data.like.shape))
            allowed = min(max(_PARTIALS, data.size), self.room / _COPIES)
            if rank * (rank + 3) // 2 * (rows + columns) < allowed:
                own = self.distribution, factors, self._spent
                self._spent[:] = _working_arrays(data, *own)
                weights, weighted = (Dense(part, data.axes) for part in self._spent)
                return Weighted(Masked(weighted, weights), weights, weighted, 1.0)
        room = max(self.room / 2, STACKS * rank * sum(data.shape))
        working = _Working(data, self.distribution, factors)
        return WeightedBlocks(working, 1.0, 1.0, math.inf if data.is_sparse else room)


@dataclass(frozen=True, eq=False)
class _Working(Wrapper, Blocked):
    """The working problem around a model, formed anew for each block that is read."""

    whole: Blocked
    distribution: Distribution
    factors: Factors

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        own = partial(_on_working, kernel, self.distribution, self.factors)
        return self.whole.sum_blocks(own, label)

    def mttkrps(self, factors: Factors, modes: Sequence[int]) -> Iterator[Any]:
        return WeightedBlocks(self, 1.0).mttkrps(factors, modes)


def _in_double(kernel: Kernel, block: InMemoryBlock, window: Window) -> Partials:
    return kernel(block.in_double(), window)


def _on_working(
    kernel: Kernel, of: Distribution, factors: Factors, block: Any, window: Window
) -> Partials:
    working = _working_block(block.in_double(), of, restrict(factors, window))
    return kernel(working, window)


@compiled(elementwise=True)
def _working_block(block: Any, of: Distribution, factors: Factors) -> MaskedBlock:
    weights, response = zip(*map(of.working, batches(block, factors)))
    parts = block.values.with_values(response), block.values.with_values(weights)
    if not block.is_sparse:
        return Masked(*parts)
    return SparseMasked(*parts, parts[0]).with_values(response)


@compiled(elementwise=True)
def _working_arrays(
    data: InMemory, of: Distribution, factors: Factors, spent: list[Array]
) -> list[Array]:
    """The working weights, and their products with the working response."""
    entries = max(_CACHED, data.size // most_chunks())
    for window in windows(
        data.shape, block_shape(data.shape, data.axes, entries), data.axes
    ):
        (batch,) = batches(data.block(window), restrict(factors, window))
        weights, response = of.working(batch)
        stored = tuple(window[mode] for mode in data.axes)
        parts = weights, weights * response
        spent = [tl.index_update(out, stored, new) for out, new in zip(spent, parts)]
    return spent


# A trial may overflow, and a model may rule a value out.
@np.errstate(all="ignore")
def _misfit_partials(
    of: Distribution, factors: Factors, block: InMemoryBlock, window: Window
) -> Partials:
    return [(_misfit_sums(block, of, restrict(factors, window)), (0,))]


@compiled(elementwise=True)
def _misfit_sums(block: InMemoryBlock, of: Distribution, factors: Factors) -> Array:
    half = squared = 0.0
    if has_zeros := isinstance(block, Sparse):
        # A count of zero adds its rate to one sum and its square to the other. Those
        # follow for all entries from the factors, and the stored ones are taken out.
        half = hadamard(tl.sum(factor, axis=1) for factor in factors).sum()
        squared = hadamard(map(gram, factors)).sum()
    for batch in batches(block, factors):
        x, model = batch.values, batch.model
        residual = x - of.family.mean(model)
        offset = (x == 0) * TINY if of.exact else of.offset
        each = of.family.deviance(x, model + offset, of.dispersion)
        half += batch.weighted(each).sum()
        squared += batch.weighted(residual).reshape(-1) @ residual.reshape(-1)
        if has_zeros:
            half, squared = half - model.sum(), squared - model @ model
    return tl.stack([half, squared])


def _poisson_partials(
    offset: float, factors: Factors, mode: int, block: InMemoryBlock, window: Window
) -> Partials:
    sums = _poisson_sums(block, restrict(factors, window), offset, mode)
    return [(part, (0, window[mode].start)) for part in sums]


@compiled("mode", elementwise=True)
def _poisson_sums(
    block: InMemoryBlock, factors: Factors, offset: float, mode: int
) -> list[Array]:
    ratios = [
        b.weighted(b.values / (b.model + offset)) for b in batches(block, factors)
    ]
    parts = block.values.with_values(ratios), weights_of(block)
    return [next(part.mttkrps(factors, [mode]))[1] for part in parts if part]
