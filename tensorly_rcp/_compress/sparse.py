"""A randomized HOSVD of sparse data, with every basis found from the data itself.

Compressing one mode after another, as Algorithm 1 does, would make the tensor dense.
"""

import numpy as np
import tensorly as tl

from .._backend import Array, compiled
from .._linalg import adjoint, constant
from .._operands.base import Operand
from .._operands.dense.compressed import Bases, Compressed
from .._operands.dense.tensor import Dense
from .._operands.reduction import reduced
from .._operands.sparse.unfolding import Gram, grams
from . import policy, sketches
from .common import subspace_iteration
from .plan import Plan


def compress_sparse(
    data: Operand, plan: Plan, rng: np.random.Generator, missing: float = 0.0
) -> Compressed:
    """If `data` is a random sample of a tensor, it lacks the fraction `missing`."""
    return projection(data, ranges(data, plan, rng, missing))


def projection(data: Operand, bases: Bases) -> Compressed:
    core = Dense.of(reduced(data, [None if q is None else adjoint(q) for q in bases]))
    return Compressed(core, bases, max(data.energy - core.energy, 0.0))


def ranges(
    data: Operand, plan: Plan, rng: np.random.Generator, missing: float = 0.0
) -> Bases:
    """An orthonormal basis for each mode of the plan, dominant directions first."""
    steps = plan.n_power_iter
    if steps is None:
        steps = 2 * policy.GRAM_ITERATIONS if missing else policy.POWER_ITERATIONS
    width = max(size or 1 for size in plan.sizes)

    def test(mode: int) -> Array:
        rows = sketches.draw(plan.sketch, [data.shape[mode]], width, rng)
        return constant(rows, data.like)

    if data.streams or steps == 0:
        tests = list(map(test, range(len(data.shape))))
        return _alternating_ranges(data, plan, tests, steps, rng)
    bases: list[Array | None] = [None] * len(data.shape)
    for mode, product in zip(plan.modes, grams(data, plan.modes, missing)):
        bases[mode] = _leading(product, test(mode), plan.sizes[mode] or 0, steps)
    return tuple(bases)


@compiled("width", "steps")
def _leading(matrix: Gram, test: Array, width: int, steps: int) -> Array:
    basis = subspace_iteration(matrix.times, test[:width].T, steps)
    return basis @ tl.flip(tl.eigh(adjoint(basis) @ matrix.times(basis))[1], axis=1)


def _alternating_ranges(
    data: Operand, plan: Plan, tests: list[Array], steps: int, rng: np.random.Generator
) -> Bases:
    """An alternating range finder that needs only MTTKRPs.

    Each mode is sketched with Khatri-Rao test vectors: first random ones, then random
    combinations of the other modes' bases. The Gram matrix cannot be used here, since
    the columns of an unfolding span several chunks.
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
