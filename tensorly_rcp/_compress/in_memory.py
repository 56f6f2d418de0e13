"""The paper's Algorithm 1: a sequentially truncated randomized HOSVD, in memory.

Each basis comes from the randomized range finder (Halko, Martinsson and Tropp, 2011).
With "auto" settings, it may be applied to a sample of fibres or to the Gram matrix.
"""

import math
import string
from functools import partial

import numpy as np
import tensorly as tl

from .._backend import Array, adopt, compiled, to_host
from .._linalg import (
    adjoint,
    conj,
    constant,
    double,
    epsilon,
    leading_vectors,
    orthonormal,
    row_energies,
)
from .._operands.dense.compressed import Compressed, FirstProjection, one_basis
from .._operands.dense.tensor import Dense
from . import policy, sketches
from .common import Compression, subspace_iteration, with_accurate_truncation
from .plan import Plan, longest_first


def compress_in_turn(data: Dense, plan: Plan, rng: np.random.Generator) -> Compression:
    """B = X (step 1). Then for each mode n, with l = k + p (2 to 4):

    Y = B₍ₙ₎ Ω for a random Ω of l columns (5, 6); q times Y = B₍ₙ₎ B₍ₙ₎ᵀ Y, normalized
    (7 to 11); Qₙ = qr(Y) (12); B = B ×ₙ Qₙᵀ (13). `_range` is steps 6 to 12.
    """
    if not plan.modes:
        # A small tensor is fitted in double precision, like any core.
        whole = data.in_double() if data.size <= policy.SMALL else data
        return Compression(
            Compressed(whole, (None,) * len(data.shape), 0.0), skip_refinement=True
        )
    bases: list[Array | None] = [None] * len(data.shape)
    first, *others = longest_first(data.shape, plan.modes)
    bases[first], projected = _compress_mode(plan, rng, data.size, data, first)
    core = projected
    for mode in others:
        bases[mode], core = _compress_mode(plan, rng, data.size, core, mode)
    if plan.n_power_iter is None and others and _is_mostly_noise(data, core):
        bases, projected, core = _hooi_step(data, bases, first, tuple(others))
    alone = one_basis(bases[first], first, len(bases))
    first_projection = FirstProjection(data, Compressed(projected, alone, 0.0), first)
    core = Dense.of(core.tensor(), data.axes).in_double()
    approximation = Compressed(core, tuple(bases), data.energy - core.energy)
    return Compression(with_accurate_truncation(data, approximation), first_projection)


def _is_mostly_noise(data: Dense, core: Dense) -> bool:
    """Whether truncation removed most of the energy, so noise may mask some signal."""
    return (
        data.energy > policy.NOISY * core.energy and max(core.shape) ** 2 <= core.size
    )


@compiled("first", "others")
def _hooi_step(
    data: Dense, bases: list[Array | None], first: int, others: tuple[int, ...]
) -> tuple[list[Array | None], Dense, Dense]:
    """One step of HOOI (De Lathauwer, De Moor and Vandewalle, 2000), in two passes.

    Each basis is recomputed from the data projected on the other bases, which removes
    most of the noise. Return the bases, the projection on the first, and the core.
    """
    bases = list(bases)

    def recomputed(tensor: Dense, mode: int) -> tuple[Array, Dense]:
        for other in others:
            if other != mode:
                tensor = tensor.shortened(adjoint(bases[other]), other)
        width = bases[mode].shape[1]  # type: ignore[union-attr]
        return leading_vectors(tensor.unfold(mode), width), tensor

    bases[first], _ = recomputed(data, first)
    projected = data.shortened(adjoint(bases[first]), first)
    for mode in others:
        bases[mode], rest = recomputed(projected, mode)
    return bases, projected, rest.multiply(adjoint(bases[mode]), mode)


def _compress_mode(
    plan: Plan, rng: np.random.Generator, data_size: int, tensor: Dense, mode: int
) -> tuple[Array, Dense]:
    width, length = plan.sizes[mode] or 0, tensor.shape[mode]
    columns = tensor.size // length
    if plan.n_power_iter is None and plan.sketch == "gaussian":
        fibres = policy.FIBRES_PER_VECTOR * width + policy.HELD_OUT
        many = data_size > policy.SMALL and columns > policy.LEAST_SAVING * fibres
        if many and (sampled := _from_sample(tensor, mode, width, rng)):
            return sampled
        # Forming the Gram matrix may copy the tensor, which is avoided for large data.
        may_copy = tensor.size < data_size or not many
        if may_copy and _prefers_gram(length, columns, width):
            test = constant(rng.standard_normal((width, length)), tensor.like)
            return _through_gram(tensor, test, mode)
    steps = plan.n_power_iter
    steps = policy.REFINED_POWER_ITERATIONS if steps is None else steps
    test = _test_tensor(tensor, mode, width, plan.sketch, rng)
    return _through_products(tensor, test, mode, steps)


def _test_tensor(
    tensor: Dense, mode: int, width: int, sketch: str, rng: np.random.Generator
) -> Dense:
    """Test vectors drawn in mode order, so that storage order changes no result."""
    others = [n for other, n in enumerate(tensor.shape) if other != mode]
    # Most fibres of a partly compressed tensor are nearly zero, so "columns" samples
    # them in proportion to their energy.
    energies = to_host(_fibre_energies(tensor, mode)) if sketch == "columns" else None
    rows = sketches.draw(sketch, others, width, rng, energies).reshape(width, *others)
    stored = np.ascontiguousarray(np.moveaxis(rows, 0, mode).transpose(tensor.axes))
    return Dense(constant(stored, tensor.like), tensor.axes)


@compiled("mode", elementwise=True)
def _fibre_energies(tensor: Dense, mode: int) -> Array:
    entries, letters = tensor.tensor(), string.ascii_letters[: len(tensor.shape)]
    spec = f"{letters},{letters}->{letters.replace(letters[mode], '')}"
    return tl.einsum(spec, conj(entries), entries).real


def _prefers_gram(length: int, columns: int, width: int) -> bool:
    return length <= min(policy.GRAM_RATIO * width, columns)


def _range(tensor: Dense, test: Dense, mode: int, steps: int) -> Array:
    """Sketch the unfolding, then apply `steps` normalized power iterations."""
    start = orthonormal(tensor.cross(test, mode))
    return subspace_iteration(partial(tensor.gram_times, mode), start, steps)


def _gram_range(matrix: Array, test: Array) -> Array:
    """The same iteration on the Gram matrix, which needs double precision."""
    matrix = double(matrix)
    times = partial(tl.matmul, tl.matmul(matrix, adjoint(matrix)))
    return subspace_iteration(times, tl.transpose(test), policy.GRAM_ITERATIONS)


@compiled("mode", "steps")
def _through_products(
    tensor: Dense, test: Dense, mode: int, steps: int
) -> tuple[Array, Dense]:
    basis = _range(tensor, test, mode, steps)
    return basis, tensor.shortened(adjoint(basis), mode)


@compiled("mode")
def _through_gram(tensor: Dense, test: Array, mode: int) -> tuple[Array, Dense]:
    basis = _gram_range(tensor.unfold(mode), test)
    return basis, tensor.shortened(adjoint(basis), mode)


def _from_sample(
    tensor: Dense, mode: int, width: int, rng: np.random.Generator
) -> tuple[Array, Dense] | None:
    """Find the basis from a sample of fibres; None if held-out fibres reject it."""
    others = [n for other, n in enumerate(tensor.shape) if other != mode]
    count, columns = policy.FIBRES_PER_VECTOR * width, math.prod(others)
    picks = [np.sort(rng.integers(columns, size=n)) for n in (count, policy.HELD_OUT)]
    index = np.unravel_index(np.concatenate(picks), others)
    use_gram = _prefers_gram(tensor.shape[mode], count, width)
    test = rng.standard_normal((width, tensor.shape[mode] if use_gram else count))
    basis, projected, errors = _through_sample(
        tensor,
        [adopt(np.ascontiguousarray(part), tensor.like) for part in index],
        constant(test, tensor.like),
        mode,
        use_gram,
    )
    discarded = tensor.energy - projected.energy
    rounding = epsilon(tensor.like) ** 0.75 * tensor.energy
    if discarded <= rounding or _predicts(
        to_host(errors) * columns, discarded - rounding
    ):
        return basis, projected
    return None


@compiled("mode", "use_gram")
def _through_sample(
    tensor: Dense, index: list[Array], test: Array, mode: int, use_gram: bool
) -> tuple[Array, Dense, Array]:
    """The basis, the projection, and each held-out fibre's squared truncation error."""
    fibres = tensor.fibres(mode, index)
    sample, held_out = fibres[: -policy.HELD_OUT], double(fibres[-policy.HELD_OUT :])
    if use_gram:
        basis = _gram_range(tl.transpose(sample), test)
    else:
        test_matrix = Dense(tl.transpose(test), (0, 1))
        basis = _range(
            Dense(sample, (0, 1)), test_matrix, 1, policy.REFINED_POWER_ITERATIONS
        )
    errors = row_energies(held_out) - row_energies(tl.matmul(held_out, conj(basis)))
    return basis, tensor.shortened(adjoint(basis), mode), errors


def _predicts(estimates: np.ndarray, discarded: float) -> bool:
    """Whether the held-out fibres predict the measured truncation error, `discarded`.

    If the sample missed a feature, the error exceeds the prediction. If a few fibres
    dominate the prediction, it is too uncertain to accept.
    """
    mean = estimates.mean()
    uncertainty = estimates.std() / math.sqrt(len(estimates))
    return bool(
        uncertainty <= policy.SAMPLE_SPREAD * mean
        and discarded <= mean + policy.SAMPLE_SIGMAS * uncertainty
    )
