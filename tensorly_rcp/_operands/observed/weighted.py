"""Weighted least squares, in which each row of a factor has its own Gram matrix.

With Z the Khatri-Rao product of the other factors, row i solves Gᵢ aᵢ = bᵢ, where

    Gᵢ = Zᴴ diag(wᵢ) Z,    bᵢ = Zᴴ (wᵢ ∗ xᵢ),

and wᵢ and xᵢ are row i of the unfolded weights and data. All Gᵢ of a mode come from one
MTTKRP of the weights, with factors that hold the elementwise products of each pair of
components. So the ordinary dense and sparse products serve here too.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import tensorly as tl

from ..._backend import Array, adopt, compiled, is_complex, traceable
from ..._linalg import TINY, Factors, conj, constant, hadamard, row_norms
from ..base import Equations, Operand, Wrapper
from ..blocks import Blocked, Partials, Window, restrict, whole
from ..dense.tensor import InMemory, squarest_split
from .base import MaskedBlock
from .dense import Masked

#: For some modes, the variance of each entry of the factor.
Variances: TypeAlias = dict[int, Array]
Moments: TypeAlias = tuple[int, Array, Array, Array]

# An update keeps this many stacks of Gram matrices in memory at once.
STACKS = 6


@functools.lru_cache(maxsize=16)
def _pairs(rank: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs of components, and the pair of each Gram matrix entry."""
    first, second = np.nonzero(np.tri(rank, k=0 if symmetric else rank))
    places = np.empty((rank, rank), np.intp)
    places[second, first] = places[first, second] = np.arange(len(first))
    return first, second, places


def pair_products(factor: Array, variances: Array | None) -> Array:
    """The product of each pair of components, then each one's expected square."""
    first, second, _ = _pairs(factor.shape[-2], not is_complex(factor))
    first, second = adopt(first, factor), adopt(second, factor)
    pairs = factor[..., first, :] * conj(factor)[..., second, :]
    squares = factor * conj(factor)
    squares = squares if variances is None else squares + variances
    return tl.concatenate([pairs, squares], axis=-2)


def _unpacked(sums: Array, rank: int) -> tuple[Array, Array]:
    """Unpack sums of `pair_products` into Gram matrices and expected diagonals.

    The matrices are a view, in whose storage the factor's rows vary fastest. So
    arithmetic on them, and `solve`, run along all rows at once.
    """
    places = _pairs(rank, not is_complex(sums))[2]
    grams = sums[..., adopt(places.T, sums), :].swapaxes(-1, -3)
    return grams, sums[..., -rank:, :].real


class Exact(Operand):
    """An operand whose normal equations use only observed entries, and impute none."""

    @abstractmethod
    def moments(
        self, factors: Factors, modes: Sequence[int], variances: Variances
    ) -> Iterator[Moments]:
        """Like `equations`, with the expected diagonals of the Gram matrices added.

        As with the factors, the caller may replace a mode's `variances` between yields.
        """

    def equations(self, factors: Factors, modes: Sequence[int]) -> Iterator[Equations]:
        return (moments[:3] for moments in self.moments(factors, modes, {}))


class Paired(Exact):
    """An operand whose Gram matrices are MTTKRPs of its weights with pair products."""

    #: The entries times their weights.
    weighted: Operand
    #: The weights have a length of 1 along any mode in which they are constant.
    weights: Operand

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weighted.shape

    @property
    def like(self) -> Array:
        return self.weighted.like

    @functools.cached_property
    def epsilon(self) -> float:
        return max(self.weights.epsilon, self.weighted.epsilon)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        return self.weighted.mttkrps(factors, modes)

    def moments(
        self, factors: Factors, modes: Sequence[int], variances: Variances
    ) -> Iterator[Moments]:
        narrow, norms = self.weights.epsilon > 2.0**-52, {}

        def pairs_of(mode: int) -> Array:
            own = pair_products(factors[mode], variances.get(mode))
            if narrow:
                # Products of squares soon leave the range of single precision.
                norms[mode] = row_norms(own)[..., None] + TINY
                own = own / norms[mode]
            return own.sum(-1)[..., None] if self.weights.shape[mode] == 1 else own

        pairs = list(map(pairs_of, range(len(factors))))
        sums = self.weights.products(pairs, modes)
        for (mode, product), (_, total) in zip(self.products(factors, modes), sums):
            if narrow:
                total = total * hadamard(n for m, n in norms.items() if m != mode)
            yield mode, product, *_unpacked(total, product.shape[-2])
            if mode != modes[-1]:
                pairs[mode] = pairs_of(mode)


@traceable
@dataclass(frozen=True, eq=False)
class Weighted(Paired):
    """A tensor in memory, with its weights and weighted values as tensors of floats.

    Where the fit is good they need double precision, since Gᵢ aᵢ and bᵢ then cancel.
    """

    entries: MaskedBlock
    weights: Operand
    weighted: Operand
    mean_weight: float
    effective_fraction: float = 1.0

    @classmethod
    def of(
        cls,
        entries: MaskedBlock,
        mean_weight: float = 1.0,
        effective_fraction: float = 1.0,
    ) -> "Weighted":
        parts = entries.weights_and_weighted()
        return cls(entries, *parts, mean_weight, effective_fraction)

    def cost(self, width: float) -> float:
        return exact_cost(self.entries, width)

    def depth(self, mode: int) -> int:
        return self.entries.depth(mode)

    @functools.cached_property
    def energy(self) -> float:
        return self.entries.in_double().energy

    def residual(self, factors: Factors) -> float:
        return self.entries.precise_residual(factors)


@dataclass(frozen=True, eq=False)
class WeightedDense(Exact, Wrapper):
    """Makes a `Weighted` in either precision once it is needed, to spare its copies."""

    whole: Masked
    mean_weight: float
    effective_fraction: float

    narrows = True

    def narrowed(self, single: bool) -> Weighted:
        return self._single if single else self._double

    @functools.cached_property
    def _double(self) -> Weighted:
        return Weighted.of(self.whole, self.mean_weight, self.effective_fraction)

    @functools.cached_property
    def _single(self) -> Weighted:
        parts = self.whole.weights_and_weighted(single=True)
        return Weighted(self.whole, *parts, self.mean_weight, self.effective_fraction)

    @functools.cached_property
    def like(self) -> Array:
        return constant(np.zeros(1), self.whole.like)

    @functools.cached_property
    def energy(self) -> float:
        return self.whole.in_double().energy

    def cost(self, width: float) -> float:
        return exact_cost(self.whole, width)

    def depth(self, mode: int) -> int:
        return self.whole.depth(mode)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        return self._double.mttkrps(factors, modes)

    def moments(
        self, factors: Factors, modes: Sequence[int], variances: Variances
    ) -> Iterator[Moments]:
        return self._double.moments(factors, modes, variances)

    def residual(self, factors: Factors) -> float:
        return self.whole.precise_residual(factors)


@dataclass(frozen=True, eq=False)
class WeightedBlocks(Exact, Wrapper):
    """The same normal equations, summed block by block in one pass per mode."""

    whole: Blocked
    mean_weight: float
    effective_fraction: float = 1.0
    #: How many numbers the Gram matrices may occupy. A mode that needs more takes
    #: several passes.
    room: float = math.inf

    streams, stacks = True, False

    @functools.cached_property
    def like(self) -> Array:
        return constant(np.zeros(1), self.whole.like)

    def cost(self, width: float) -> float:
        return exact_cost(self.whole, width)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        for mode in modes:
            row_blocks = [product for _, product, _ in self.equations(factors, [mode])]
            yield mode, tl.concatenate(row_blocks, axis=1)

    def moments(
        self, factors: Factors, modes: Sequence[int], variances: Variances
    ) -> Iterator[Moments]:
        rank = len(factors[0])
        step = max(int(min(self.room / (STACKS * rank**2), max(self.shape))), 1)
        for mode in modes:
            for start in range(0, self.shape[mode], step):
                rows = slice(start, min(start + step, self.shape[mode]))
                kernel = partial(
                    _equation_partials, list(factors), dict(variances), mode, rows
                )
                sums = self.whole.sum_blocks(kernel, f"mode {mode}")
                product, total = (constant(part, self.like) for part in sums)
                del sums
                yield mode, product, *_unpacked(total, rank)

    def residual(self, factors: Factors) -> float:
        return self.whole.precise_residual(factors)


def exact_cost(data: Operand, rank: float) -> float:
    """Multiplications in the equations of all rows, which grow as the rank squared."""
    return data.cost(rank * (rank + 5) / 2)


def _equation_partials(
    factors: Factors,
    variances: Variances,
    mode: int,
    rows: slice,
    block: MaskedBlock,
    window: Window,
) -> Partials:
    """One block's part of the equations for some `rows` of a mode."""
    span = window[mode]
    start, stop = max(span.start, rows.start), min(span.stop, rows.stop)
    if start >= stop:
        return []
    if (start, stop) != (span.start, span.stop):
        # Only dense blocks are given a limited `room`.
        assert isinstance(block, InMemory)
        inner = list(whole(block.shape))
        inner[mode] = slice(start - span.start, stop - span.start)
        block = block.block(tuple(inner))
        window = (*window[:mode], slice(start, stop), *window[mode + 1 :])
    own = {m: part[:, window[m]] for m, part in variances.items()}
    sums = _block_equations(block, restrict(factors, window), own, mode)
    return [(part, (0, start - rows.start)) for part in sums]


@compiled("mode")
def _block_equations(
    block: MaskedBlock, factors: Factors, variances: Variances, mode: int
) -> tuple[Array, Array]:
    data = Weighted.of(block)
    pairs = [pair_products(f, variances.get(m)) for m, f in enumerate(factors)]
    step = len(pairs[0])
    if not block.is_sparse:
        # Limit the pairs per product, so that the intermediate results are no larger
        # than the block.
        _, rows, columns = squarest_split(tuple(data.like.shape))
        step = max(block.size // (rows + columns), len(factors[0]))
    sums = [
        next(data.weights.mttkrps([p[i : i + step] for p in pairs], [mode]))[1]
        for i in range(0, len(pairs[0]), step)
    ]
    return next(data.mttkrps(factors, [mode]))[1], tl.concatenate(sums, axis=0)
