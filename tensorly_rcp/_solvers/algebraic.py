"""Algebraic initializations, computed on the core (the compressed tensor).

"svd" takes the leading left singular vectors of each unfolding, as in step 2 of the
paper's Algorithm 2.

"gevd" is the direct trilinear decomposition (Sanchez and Kowalski, 1990; Leurgans, Ross
and Abel, 1993). Two slices of a rank-R tensor, reduced to R × R, are S₁ = A D₁ Bᵀ and
S₂ = A D₂ Bᵀ with diagonal D₁ and D₂. So the columns of A solve the generalized
eigenvalue problem of that matrix pencil,

    S₂ S₁⁻¹ A = A D₂ D₁⁻¹.

The other factors follow from a rank-one approximation of each row of A⁺ X₍₁₎.
"""

import functools
from collections.abc import Iterator

import numpy as np
import tensorly as tl

from .._backend import Array, compiled, dtype_name, is_complex, repeat, to_host
from .._linalg import (
    TINY,
    Factors,
    adjoint,
    constant,
    double,
    gram,
    hadamard,
    leading_vectors,
    row_norms,
    unit_rows,
)
from .._operands.dense.compressed import Compressed, lower
from .._operands.dense.tensor import Dense, contract_rows

# Moves a start off the saddle points that exactly symmetric data has.
PERTURBATION = 1e-9
# The pencil pairs one linear combination of slices with the best of the others, out of
# this many in all.
_SLICES = 6
# Above order three, the slices come from this many leading singular vectors of each
# further mode.
_PENCIL_DIRECTIONS = 8
_RANK_ONE_SWEEPS = 3
# A ratio this large between consecutive singular values marks the numerical rank.
_GAP = 100
# Components of this relative norm leave an exact fit exact, and can still grow.
_NEGLIGIBLE = 1e-15


def named_starts(
    approximation: Compressed, rank: int, names: list[str], rng: np.random.Generator
) -> Iterator[tuple[str, Factors]]:
    """Yield the named starts that exist for this core, then endless random ones."""
    core = approximation.core
    if names:
        vectors, svd = _svd_start(core, pattern(core, rank))
        if "gevd" in names and not _pencil_modes(core.shape, rank):
            names = ["svd"]
        for name in names:
            yield name, svd if name == "svd" else _gevd_start(core, vectors, svd)
    while True:
        # Drawn at full length, so that the model does not depend on how each
        # backend happens to orient the bases.
        full = [
            constant(_normal((rank, n), is_complex(core.like), rng), core.like)
            for n in approximation.shape
        ]
        yield "random", lower(full, approximation.bases)


def numerical_rank_start(core: Dense, rank: int) -> Factors | None:
    """A GEVD start at the core's numerical rank, padded with negligible components.

    Return None unless that rank is clearly below `rank`.
    """
    modes = _pencil_modes(core.shape, 2)
    needed = max((_numerical_rank(core, mode, rank) for mode in modes), default=rank)
    if needed >= rank or not _pencil_modes(core.shape, needed):
        return None
    paddings = pattern(core, rank)
    start = _gevd_start(core, *_svd_start(core, [f[:needed] for f in paddings]))
    size = (_NEGLIGIBLE**2 * core.energy / core.size) ** (0.5 / len(start))
    return [tl.concatenate([s, size * f[needed:]]) for s, f in zip(start, paddings)]


def _numerical_rank(core: Dense, mode: int, most: int) -> int:
    """The number of singular values before the last gap; all, if there is no gap."""
    values = to_host(_singular_values(core, mode, most + 1))
    values = np.maximum(values, 10 * core.epsilon * values[0])
    gaps = np.flatnonzero(values[:-1] > _GAP * values[1:])
    return int(gaps[-1]) + 1 if len(gaps) else len(values)


@compiled("mode", "count")
def _singular_values(core: Dense, mode: int, count: int) -> Array:
    # The square roots of a Gram matrix's eigenvalues would have only half the digits.
    vectors = leading_vectors(core.unfold(mode), count)
    return tl.sqrt(core.multiply(adjoint(vectors), mode).slice_energies(mode))


def _normal(shape: tuple[int, int], complex_: bool, rng: np.random.Generator) -> Array:
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_ else values


def pattern(core: Dense, rank: int) -> Factors:
    """Fixed pseudo-random vectors, which pad these starts deterministically."""
    rows = _pattern(core.shape, rank, is_complex(core.like))
    return [constant(factor, core.like) for factor in rows]


@functools.lru_cache(maxsize=8)
def _pattern(shape: tuple[int, ...], rank: int, complex_: bool) -> list[np.ndarray]:
    rng = np.random.default_rng(1703_09074)
    return [_normal((rank, length), complex_, rng) for length in shape]


@compiled()
def _svd_start(core: Dense, paddings: Factors) -> tuple[list[Array], Factors]:
    """Each mode's leading singular vectors, and those as a start, padded if too few."""
    vectors, factors = [], []
    for mode, padding in enumerate(paddings):
        vectors.append(leading_vectors(core.unfold(mode), len(padding)))
        rows = tl.transpose(vectors[-1])
        padded = tl.concatenate([rows, padding[len(rows) :]], axis=0)
        factors.append(padded + PERTURBATION * padding)
    return vectors, factors


def _pencil_modes(shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """The two longest modes, if both reach `rank` and there are at least two slices."""
    modes = sorted(range(len(shape)), key=lambda mode: -shape[mode])
    possible = len(shape) > 2 and shape[modes[1]] >= rank > 1 and shape[modes[2]] > 1
    return tuple(modes[:2]) if possible else ()


def _gevd_start(core: Dense, vectors: list[Array], svd: Factors) -> Factors:
    """The GEVD start, given the results of `_svd_start`."""
    modes = _pencil_modes(core.shape, len(svd[0]))
    first, *others = to_host(_pencil(core, vectors, modes))
    pencils = np.stack(others) @ np.linalg.pinv(first)
    # Components with close eigenvalues get mixed, so take the pencil whose eigenvalues
    # are best separated.
    best = _least_gaps(np.linalg.eigvals(pencils), np.isrealobj(first)).argmax()
    values, mixing = np.linalg.eig(pencils[best])
    if not is_complex(core.like):
        # Noise can merge two components into a conjugate pair, whose real and
        # imaginary parts span both.
        mixing = np.where(values.imag < 0, mixing.imag, mixing.real)
    matrices = [constant(m, core.like) for m in (mixing, np.linalg.pinv(mixing))]
    return _separate(core, vectors[modes[0]], matrices, svd, modes[0])


def _least_gaps(values: np.ndarray, real: bool) -> np.ndarray:
    """Per pencil, the smallest chordal distance between two of its eigenvalues.

    It is 0 if real data gave a complex eigenvalue.
    """
    lengths = np.hypot(1, np.abs(values))
    gaps = np.abs(values[:, :, None] - values[:, None, :]) / lengths[:, :, None]
    gaps = gaps / lengths[:, None, :] + np.eye(values.shape[1])
    return gaps.min(axis=(1, 2)) * ~(real & values.imag.any(axis=1))


@compiled("modes")
def _pencil(core: Dense, vectors: list[Array], modes: tuple[int, ...]) -> Array:
    """Linear combinations of the core's strongest rank × rank slices."""
    others = [mode for mode in range(len(vectors)) if mode not in modes]
    kept = [
        adjoint(v if mode in modes or len(others) == 1 else v[:, :_PENCIL_DIRECTIONS])
        for mode, v in enumerate(vectors)
    ]
    small = double(tl.transpose(core.multiply_all(kept).tensor(), (*others, *modes)))
    slices = tl.reshape(small, (-1, small.shape[-2] * small.shape[-1]))
    if len(others) > 1:
        slices = adjoint(leading_vectors(slices, small.shape[-1])) @ slices
    # Backends differ in the signs of singular vectors. Fix the sign (or phase) of each
    # slice, so that the combinations do not depend on the backend.
    cubes = (slices * abs(slices) ** 2) @ slices[0].conj()
    phases = tl.where(abs(cubes) > 0, abs(cubes) / (cubes + TINY), 1.0)
    slices = slices * phases[:, None]
    # A component may be absent from any one slice, as with orthogonal factors, but not
    # from a generic combination. The strongest slice enters only the first combination,
    # since it would dominate the others.
    combinations = _pattern((len(slices),), min(_SLICES, len(slices)), False)[0].copy()
    combinations[:, 0], combinations[0] = 0, combinations[0] / 2
    combinations[0, 0] = 1
    return (constant(combinations, slices) @ slices).reshape(-1, *small.shape[-2:])


@compiled("mode")
def _separate(
    core: Dense, vectors: Array, matrices: list[Array], guess: Factors, mode: int
) -> Factors:
    """Given one factor, unmix the components and fit a rank-one tensor to each."""
    mixing, unmixing = matrices
    components = core.multiply(unmixing @ adjoint(vectors), mode).unfold(mode)
    others = [other for other in core.axes if other != mode]
    dtype = dtype_name(components)

    def sweep(_: int, factors: Factors) -> Factors:
        factors = list(factors)
        for other in sorted(others):
            factors[other] = unit_rows(
                double(contract_rows(components, others, factors, other, dtype))
            )
        return factors

    factors = repeat(_RANK_ONE_SWEEPS, sweep, guess)
    last = contract_rows(components, others, factors, others[0], dtype)
    weights = tl.sum(factors[others[0]].conj() * last, axis=1)
    factors[mode] = (vectors @ mixing).T * weights[:, None]
    return factors


@compiled()
def balanced(factors: Factors, energy: float | None = None) -> Factors:
    """Give each component equal norms in all modes, and the model this `energy`."""
    weights = hadamard(map(row_norms, factors))
    if energy is not None:
        current = tl.abs(tl.sum(hadamard(map(gram, factors))))
        weights = weights * tl.sqrt(energy / (current + TINY))
    scale = weights[:, None] ** (1 / len(factors))
    return [unit_rows(factor) * scale for factor in factors]
