"""What all compression methods share: result, subspace iteration and error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .._backend import Array, cast, dtype_name, repeat, squared_norm
from .._linalg import adjoint, orthonormal
from .._operands.base import Operand
from .._operands.blocks import Blocked, Partials, Window
from .._operands.dense.compressed import Compressed, one_basis
from .._operands.dense.tensor import Dense


@dataclass(frozen=True)
class Compression:
    approximation: Compressed
    #: Replaces the data in the first sweep of refinement, which halves its cost.
    first_projection: Operand | None = None
    #: Whether refinement is known not to improve the fit.
    skip_refinement: bool = False
    #: Replaces an out-of-core array in all of automatic refinement. Its errors equal
    #: the data's for any model that was lifted from `approximation` and refined on it.
    surrogate: Compressed | None = None


def subspace_iteration(
    times: Callable[[Array], Array], start: Array, steps: int
) -> Array:
    """Repeat Q = qr(A Q) from Q = `start`, where ``times(Q)`` is A Q.

    A is the Gram matrix X₍ₙ₎ X₍ₙ₎ᴴ of an unfolding, so this is the paper's normalized
    power iteration. Only the short side is orthonormalized, since a QR of X₍ₙ₎ᴴ Q
    costs as much as a pass. QR puts the dominant directions first, which keeps the
    weak ones accurate.
    """
    return repeat(steps, lambda _, basis: orthonormal(times(basis)), start)


def in_precision_of(data: Operand, approximation: Compressed) -> Compressed:
    """Cast the core, so that the approximation's blocks have the data's type."""
    core = approximation.core
    narrow = Dense(cast(core.array, dtype_name(data.like)), core.axes)
    return replace(approximation, core=narrow)


def with_accurate_truncation(data: Blocked, approximation: Compressed) -> Compressed:
    """Measure the truncation error directly, if ‖X‖² − ‖G‖² is too inaccurate."""
    if data.resolves(approximation.discarded):
        return approximation
    return replace(approximation, discarded=distance(data, approximation))


def distance(data: Blocked, approximation: Compressed) -> float:
    """The squared distance between the two, summed directly in one pass."""
    kernel = partial(distance_partials, in_precision_of(data, approximation))
    return float(data.sum_blocks(kernel, "compression error")[0])


def distance_partials(
    approximation: Compressed, block: Dense, window: Window
) -> Partials:
    return [(squared_norm(approximation.block(window).array - block.array), ())]


def narrowed(small: Compressed, mode: int, basis: Array) -> Compressed:
    """Project one mode of the core, and measure the truncation error directly."""
    before = small.core.in_double()
    core = before.multiply(adjoint(basis), mode)
    discarded = squared_norm(core.multiply(basis, mode).array - before.array)
    inner = Compressed(core, one_basis(basis, mode, len(small.bases)), discarded)
    return inner.lifted(small.bases, small.discarded)
