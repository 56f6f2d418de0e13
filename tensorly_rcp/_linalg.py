"""Small matrix helpers, written with TensorLy's operations.

Inside the package a factor is stored as rank × length, one component per row (the
transpose of TensorLy's layout), in double precision, with the weights absorbed.
Concurrent starts add a leading axis to it, and to its Gram matrices. The energy of an
array is its squared Frobenius norm.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import tensorly as tl

from ._backend import Array, adopt, cast, compiled, compiles, dtype_name, is_complex

Factors: TypeAlias = list[Array]

#: Added to divisors that may be zero. Data is scaled so that this is negligible.
TINY = 1e-150
# If the right-hand sides outnumber twice the rank by this many, multiplying by the
# inverse is faster than LAPACK's solve.
_MANY_TARGETS = 100
# From this many systems, up to this rank, array operations beat LAPACK's loop.
_MANY_SYSTEMS, _SMALL_RANK = 200, 32
# Eigenvalues of a Gram matrix below this fraction of the largest are rounding error.
_NEGLIGIBLE = 1e-14
# cuSOLVER is reported to refuse batches of more than about 32,000 matrices.
_EIGH_BATCH = 2**14


def epsilon(array: Array) -> float:
    return 2.0**-23 if dtype_name(array) in ("float32", "complex64") else 2.0**-52


def double(array: Array) -> Array:
    return cast(array, "complex128" if is_complex(array) else "float64")


def single_type(array: Array) -> str:
    return "complex64" if is_complex(array) else "float32"


def constant(values: np.ndarray, like: Array) -> Array:
    """Put a NumPy array on the backend and device of `like`, in double precision."""
    dtype = "complex128" if is_complex(like) else "float64"
    return adopt(values.astype(dtype, copy=False), like)


def conj(array: Array) -> Array:
    # Unlike tl.conj, the method does not copy a real NumPy array.
    return array.conj()


def adjoint(matrix: Array) -> Array:
    return matrix.T.conj()


def hadamard(matrices: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, matrices)


def gram(factor: Array) -> Array:
    """Inner products between the components of one factor."""
    return factor.conj() @ factor.mT


def gram_product(grams: list[Array], without: int) -> Array:
    """The Hadamard product of the Gram matrices of all modes but one."""
    return hadamard(grams[:without] + grams[without + 1 :])


def inner(first: Array, second: Array) -> Array:
    """The real inner product of two arrays, or of each pair from two stacks."""
    axes = (-2, -1) if first.ndim > 2 else None
    return (first.conj() * second).sum(axes).real


def diagonal(matrix: Array) -> Array:
    """The real diagonal of a Hermitian matrix, or of each in a stack."""
    return matrix.diagonal(0, -2, -1).real


def add_diagonals(grams: Array, diagonals: Array) -> Array:
    """Add column i of `diagonals` to the diagonal of matrix i, in place if possible."""
    index = adopt(np.arange(grams.shape[-1]), grams)
    sums = grams.diagonal(0, -2, -1) + diagonals.mT
    return tl.index_update(grams, (..., index, index), sums)


def _shared(grams: Array, factor: Array) -> Array | None:
    """The Gram matrix common to all columns of a factor; None if each has its own."""
    if grams.ndim == factor.ndim:
        return grams
    return grams[..., 0, :, :] if grams.shape[-3] == 1 else None


def times(grams: Array, factor: Array) -> Array:
    """Multiply by one Gram matrix, or each column by its own from a stack."""
    if (shared := _shared(grams, factor)) is not None:
        return shared @ factor
    return tl.einsum("...irs,...si->...ri", grams, factor)


def inverse(matrix: Array) -> Array:
    """The inverse of one matrix, or of each in a stack."""
    identity = np.eye(matrix.shape[-1])[(None,) * (matrix.ndim - 2)]
    return tl.solve(matrix, constant(identity, matrix))


def solve(grams: Array, targets: Array) -> Array:
    """Solve ``times(grams, x) = targets`` for x."""
    if (shared := _shared(grams, targets)) is None:
        many = math.prod(grams.shape[:-2]) >= _MANY_SYSTEMS
        # Compiling the loops of `_solve_at_once` would take longer than they save.
        if many and targets.shape[-2] <= _SMALL_RANK and not compiles():
            return _solve_at_once(grams, targets)
        return tl.solve(grams, targets.mT[..., None])[..., 0].mT
    if targets.shape[-1] > _MANY_TARGETS + 2 * targets.shape[-2] or targets.ndim > 2:
        return inverse(shared) @ targets
    return tl.solve(shared, targets)


def _solve_at_once(grams: Array, targets: Array) -> Array:
    """Solve many positive definite systems by LDLᴴ, a column of all of them at a time.

    The right side is an extra row, so that factoring also substitutes forward.
    """
    rank, columns = targets.shape[-2], grams.swapaxes(-1, -3)
    # Entry [j, i] becomes that of L·D in column j and row i.
    work = tl.concatenate([columns, conj(targets)[..., None, :]], axis=-2)
    pivots = work[..., 0, :rank, :].real * 0
    for j in range(rank):
        if j:
            row = conj(work[..., :j, j, :]) / pivots[..., :j, :]
            done = tl.einsum("...kin,...kn->...in", work[..., :j, j:, :], row)
            work[..., j, j:, :] -= done
        pivots[..., j, :] = abs(work[..., j, j, :]) + TINY
    result = work[..., rank, :] / pivots
    for j in range(rank - 1, 0, -1):
        known = work[..., :j, j, :] * result[..., j : j + 1, :]
        result[..., :j, :] -= known / pivots[..., :j, :]
    return conj(result)


def row_products(first: Array, second: Array) -> Array:
    return (first.conj()[..., None, :] @ second[..., None])[..., 0, 0]


def row_energies(matrix: Array) -> Array:
    return row_products(matrix, matrix).real


def row_norms(factor: Array) -> Array:
    return tl.sqrt(row_energies(factor))


def unit_rows(factor: Array) -> Array:
    return factor / (row_norms(factor) + TINY)[..., None]


@compiled()
def join(first: Factors, second: Factors) -> Factors:
    """The sum of two models."""
    return [tl.concatenate(pair, axis=0) for pair in zip(first, second)]


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Join blocks of columns. A single block is not copied."""
    return blocks[0] if len(blocks) == 1 else tl.concatenate(list(blocks), axis=1)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Flatten each component's outer product into a row, last factor fastest."""
    # TensorLy's takes a component per column, which would cost a transposing copy.
    # From the right, so that short last modes do not make for short inner loops.
    product = factors[-1]
    for factor in factors[-2::-1]:
        outer = factor[:, :, None] * product[:, None, :]
        product = outer.reshape(factor.shape[0], -1)
    return product


def orthonormal(matrix: Array) -> Array:
    """An orthonormal basis of the columns, in double precision."""
    return tl.qr(double(matrix))[0]


def leading_vectors(matrix: Array, count: int) -> Array:
    """Up to `count` leading left singular vectors, from the smaller Gram matrix."""
    rows, columns = matrix.shape
    if rows > columns:
        right = leading_vectors(adjoint(matrix), count)
        return orthonormal(tl.matmul(double(matrix), right))
    vectors = tl.eigh(double(tl.matmul(matrix, adjoint(matrix))))[1]
    return tl.flip(vectors, axis=1)[:, :count]


def balance(factors: Factors, modes: Sequence[int]) -> Factors:
    """Give each component the same norm in all of `modes`; the model is unchanged."""
    norms = {mode: row_norms(factors[mode]) for mode in modes}
    scale = hadamard(norm ** (1 / len(modes)) for norm in norms.values())
    balanced = list(factors)
    for mode, norm in norms.items():
        # A vanished component keeps its other vectors, from which it can revive.
        change = tl.where(scale > 0, scale / (norm + TINY), 1.0)
        balanced[mode] = factors[mode] * change[..., None]
    return balanced


def _stacked_eigh(grams: Array) -> tuple[Array, ...]:
    if len(grams) <= _EIGH_BATCH:
        return tl.eigh(grams)
    starts = range(0, len(grams), _EIGH_BATCH)
    batches = [tl.eigh(grams[start : start + _EIGH_BATCH]) for start in starts]
    return tuple(tl.concatenate(parts, axis=0) for parts in zip(*batches))


def whitened(grams: Array, mttkrp: Array) -> tuple[Array, Array, Array]:
    """For Gram matrices V S² Vᴴ: V, S, and S⁺ Vᴴ times each column of the MTTKRP."""
    values, vectors = _stacked_eigh(grams)
    kept = values > _NEGLIGIBLE * values[:, -1:]
    roots = tl.sqrt(tl.abs(values)) * kept
    rotated = tl.matmul(mttkrp.T[:, None, :], conj(vectors))[:, 0, :]
    return vectors, roots, rotated * (kept / (roots + TINY))
