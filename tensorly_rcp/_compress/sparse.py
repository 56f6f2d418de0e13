"""Algorithm 1 for sparse data, whose bases are all found on the data itself.

Compressing one mode after another would fill the tensor in.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._backend import Array, adopt, compiled, contiguous, sparse_product
from .._linalg import adjoint, constant, gram, orthonormal, overlaps
from .._operands import positions
from .._operands.base import Operand
from .._operands.compressed import Bases, Compressed
from .._operands.dense import Dense
from .._operands.reduction import reduced
from .._operands.remainder import Remainder
from .._operands.sparse import Sparse
from . import policy, sketches
from .plan import Plan

#: Multiplies a matrix by the Gram matrix of one unfolding.
Product = Callable[[Array], Array]


def compress_sparse(
    data: Operand, plan: Plan, rng: np.random.Generator, hidden: float = 0.0
) -> Compressed:
    """`hidden` is the share of its entries that a sampled tensor lacks."""
    bases = ranges(data, plan, rng, hidden)
    core = Dense.of(reduced(data, [None if q is None else adjoint(q) for q in bases]))
    return Compressed(core, bases, max(data.energy - core.energy, 0.0))


def ranges(
    data: Operand, plan: Plan, rng: np.random.Generator, hidden: float = 0.0
) -> Bases:
    """Per mode of the plan, an orthonormal basis, its strongest directions first."""
    steps = plan.n_power_iter
    if steps is None:
        steps = 2 * policy.GRAM_ITERATIONS if hidden else policy.POWER_ITERATIONS
    width = max(size or 1 for size in plan.sizes)
    tests = [sketches.draw(plan.sketch, [n], width, rng) for n in data.shape]
    tests = [constant(test, data.like) for test in tests]
    if data.streams or steps == 0:
        return _behind_each_other(data, plan, tests, steps, rng)
    bases: list[Array | None] = [None] * len(data.shape)
    for mode, product in zip(plan.modes, _gram_products(data, plan.modes, hidden)):
        basis = contiguous(tests[mode][: plan.sizes[mode]].T)
        for _ in range(steps):
            basis = orthonormal(product(basis))
        bases[mode] = _strongest_first(basis, product(basis))
    return tuple(bases)


@compiled()
def _strongest_first(basis: Array, product: Array) -> Array:
    return basis @ tl.flip(tl.eigh(adjoint(basis) @ product)[1], axis=1)


def _behind_each_other(
    data: Operand, plan: Plan, tests: list[Array], steps: int, rng: np.random.Generator
) -> Bases:
    """Sketch each mode with Khatri-Rao vectors, then with mixes of the others' bases.

    The columns of an unfolding run across chunks, so its Gram matrix is out of reach.
    """
    bases: list[Array | None] = [None] * len(data.shape)
    for step in range(steps + 1):
        # A mode that is left alone still filters the noise out for the others.
        modes = range(len(bases)) if step < steps else plan.modes
        for mode, span in data.mttkrps(tests, modes):
            left, values, _ = tl.svd(tl.transpose(span), full_matrices=False)
            bases[mode] = left[:, : plan.sizes[mode]] if plan.sizes[mode] else None
            mix = constant(rng.standard_normal((len(span), len(values))), span)
            tests[mode] = mix * (values / (values[0] or 1)) ** 0.5 @ tl.transpose(left)
    return tuple(bases)


def _gram_products(
    data: Operand, modes: Sequence[int], hidden: float
) -> Iterator[Product]:
    sparse = data.whole if isinstance(data, Remainder) else data
    assert isinstance(sparse, Sparse)
    coords, values = sparse.listed()

    def product(mode: int) -> Product:
        unfolding = _unfolding(sparse, coords, values, mode, hidden)
        if isinstance(data, Remainder):
            return _with_model(unfolding, data, mode)
        return unfolding.times

    return map(product, modes)


class _Unfolding(NamedTuple):
    """The columns with several entries. Any other adds only to the Gram diagonal."""

    #: Runs of whole columns: their values, rows and columns, and how many they are.
    pieces: list[tuple[Array, Array, Array, int]]
    diagonal: Array

    def times(self, basis: Array) -> Array:
        basis = contiguous(basis)
        total = self.diagonal[:, None] * basis
        for values, rows, columns, count in self.pieces:
            total += _there_and_back(values, rows, columns, basis, count)
        return total


@compiled("count", elementwise=True)
def _there_and_back(
    values: Array, rows: Array, columns: Array, basis: Array, count: int
) -> Array:
    there = sparse_product(values.conj(), columns, rows, basis, count)
    return sparse_product(values, rows, columns, there, len(basis))


def _unfolding(
    data: Sparse, coords: list[np.ndarray], values: np.ndarray, mode: int, hidden: float
) -> _Unfolding:
    """Sampling inflates the diagonal alone, so the share `hidden` of it is left out."""
    others = [other for other in data.axes if other != mode]
    key = positions.keys([coords[m] for m in others], [data.shape[m] for m in others])
    order = positions.sorting(key)
    new, rows, values = positions.firsts(key[order]), coords[mode][order], values[order]
    alone = new & np.append(new[1:], True)[: len(new)]
    diagonal = np.bincount(
        rows, np.abs(values) ** 2 * (alone - hidden), data.shape[mode]
    )
    new, rows, values = new[~alone], rows[~alone], values[~alone]
    columns = positions.compact(np.cumsum(new) - 1, len(new))
    cuts = np.unique(np.searchsorted(columns, columns[:: data.room.piece]))
    pieces = []
    for start, stop in itertools.pairwise([*cuts, len(columns)]):
        own = columns[start:stop] - columns[start]
        parts = (values[start:stop], rows[start:stop], own)
        pieces.append((*(adopt(p, data.like) for p in parts), int(own[-1]) + 1))
    return _Unfolding(pieces, constant(diagonal, data.like))  # type: ignore[arg-type]


def _with_model(unfolding: _Unfolding, data: Remainder, mode: int) -> Product:
    """The product for S − M, whose further parts have the model's rank."""
    factor = tl.transpose(data.terms[mode])
    cross = tl.transpose(next(data.whole.mttkrps(data.terms, [mode]))[1])
    own = factor @ overlaps(list(map(gram, data.terms)), without=mode).T - cross

    def product(basis: Array) -> Array:
        model = own @ (adjoint(factor) @ basis) - factor @ (adjoint(cross) @ basis)
        return unfolding.times(basis) + model

    return product
