"""A Tucker sketch of an out-of-core array, in which each pass serves all modes.

Sketching takes one pass and projecting another, and each power iteration takes two
more. Apart from a block, nothing larger than the core or a basis is kept in memory.
"""

import math
from functools import partial

import numpy as np
import tensorly as tl

from .._backend import Array, compiled, squared_norm, to_host
from .._linalg import adjoint, constant, epsilon, orthonormal
from .._operands.blocks import Blocked, Partials, Window
from .._operands.dense.compressed import Bases, Compressed, core_window, restrict_bases
from .._operands.dense.tensor import Dense
from .._operands.streamed.tensor import mttkrp_partials
from . import policy, sketches
from .common import Compression, in_precision_of, with_accurate_truncation
from .plan import Plan


def compress_at_once(
    data: Blocked, plan: Plan, rng: np.random.Generator
) -> Compression:
    small = approximate(data, plan, rng)
    iterated = _power_iterations(plan) > 0
    if iterated and plan.n_power_iter is None and not only_noise_is_left(data, small):
        # A slowly decaying spectrum needs another iteration, which refinement cannot
        # replace.
        return Compression(_power_step(data, small, plan))
    return Compression(
        small, skip_refinement=iterated and needs_no_refinement(data, small, plan.rank)
    )


def _power_iterations(plan: Plan) -> int:
    if not plan.modes:
        return 0
    given = plan.n_power_iter
    return policy.STREAMED_POWER_ITERATIONS if given is None else given


def approximate(data: Blocked, plan: Plan, rng: np.random.Generator) -> Compressed:
    steps = _power_iterations(plan)
    approximation = _project(data, sketch(data, plan, rng), None)
    for _ in range(steps):
        approximation = _power_step(data, approximation, plan)
    return approximation if steps else with_accurate_truncation(data, approximation)


def _power_step(data: Blocked, approximation: Compressed, plan: Plan) -> Compressed:
    """One power iteration, in two passes."""
    bases = _bases(plan, power_iteration(data, approximation, plan.modes))
    return _project(data, bases, approximation)


def _bases(plan: Plan, spans: list[Array]) -> Bases:
    """Orthonormalize one matrix per compressed mode, releasing each in turn."""
    return tuple(
        orthonormal(spans.pop(0)[:, :size]) if size else None for size in plan.sizes
    )


def sketch(data: Blocked, plan: Plan, rng: np.random.Generator) -> Bases:
    # The test matrix is a Khatri-Rao product, since a dense one would be too large to
    # store or to draw.
    width = max(size or 1 for size in plan.sizes)
    tests = [
        constant(sketches.draw(plan.sketch, [length], width, rng), data.like)
        for length in data.shape
    ]
    spans = data.sum_blocks(partial(mttkrp_partials, tests, plan.modes), "sketch")
    del tests
    spans = [constant(span.T, data.like) for span in spans]
    return _bases(plan, spans)


def _project(data: Blocked, bases: Bases, previous: Compressed | None) -> Compressed:
    """Project onto `bases` in one pass.

    If there is a `previous` approximation, its part in their span is subtracted from
    the data first. The truncation error is then a difference of two small numbers, and
    is accurate however small it is.
    """
    guess = None
    if previous is not None:
        changes = [
            None if new is None else tl.matmul(adjoint(new), old)
            for new, old in zip(bases, previous.bases)
        ]
        moved = Compressed(previous.core.multiply_all(changes), bases, 0.0)
        guess = in_precision_of(data, moved)
    entries, energy = data.sum_blocks(partial(_core_partials, bases, guess), "project")
    core = Dense.of(constant(entries, data.like), data.axes)
    discarded = max(float(energy) - core.energy, 0.0)
    if guess is not None:
        core = Dense(core.array + guess.core.array, core.axes)
    return Compressed(core, bases, discarded)


def _core_partials(
    bases: Bases, guess: Compressed | None, block: Dense, window: Window
) -> Partials:
    if guess is not None:
        block = Dense(block.array - guess.block(window).array, block.axes)
    core = projected(block, restrict_bases(bases, window))
    offset = tuple(part.start for part in core_window(bases, window))
    return [(core.tensor(), offset), (squared_norm(block.array), ())]


@compiled()
def projected(block: Dense, rows: Bases) -> Dense:
    return block.multiply_all([None if q is None else adjoint(q) for q in rows])


def power_iteration(
    data: Blocked, approximation: Compressed, modes: list[int]
) -> list[Array]:
    """In one pass, a better span for each of `modes`."""
    kernel = partial(_power_partials, in_precision_of(data, approximation), modes)
    spans = data.sum_blocks(kernel, "power iteration")
    return [constant(span, data.like) for span in spans]


def _power_partials(
    approximation: Compressed, modes: list[int], block: Dense, window: Window
) -> Partials:
    rows = restrict_bases(approximation.bases, window)
    core = approximation.core.block(core_window(approximation.bases, window))
    spans = _cross_products(block, core, rows, tuple(modes))
    return [(span, (window[mode].start, 0)) for mode, span in zip(modes, spans)]


@compiled("modes")
def _cross_products(
    block: Dense, core: Dense, rows: Bases, modes: tuple[int, ...]
) -> list[Array]:
    """Per mode, the data's unfolding times the adjoint of the approximation's.

    In each other mode, the basis is applied to whichever of the block and the core is
    longer, which keeps the intermediate tensors small.
    """
    down = [None if q is None or len(q) <= q.shape[1] else adjoint(q) for q in rows]
    up = [q if shrink is None else None for q, shrink in zip(rows, down)]
    spans = []
    for mode in modes:
        left = block.multiply_all([*down[:mode], None, *down[mode + 1 :]])
        right = core.multiply_all([*up[:mode], None, *up[mode + 1 :]])
        spans.append(left.cross(right, mode))
    return spans


def needs_no_refinement(data: Blocked, small: Compressed, rank: int) -> bool:
    """Whether only noise is lost, and `rank` directions per mode are well above it.

    The first sketch may have missed a weaker direction, wholly or in part.
    """
    if not only_noise_is_left(data, small):
        return False
    if small.relative(small.discarded) < policy.ROUNDINGS * epsilon(data.like):
        return True
    for mode, basis in enumerate(small.bases):
        if basis is not None:
            weakest = _singular_values(small.core, mode)[:rank][-1]
            if small.core.shape[mode] * weakest**2 < policy.CLEAR * small.discarded:
                return False
    return True


def _singular_values(core: Dense, mode: int) -> np.ndarray:
    return to_host(tl.svd(core.unfold(mode), full_matrices=False)[1])


def only_noise_is_left(
    data: Blocked, approximation: Compressed, beyond: int | None = None
) -> bool:
    """Whether the weakest direction of each basis contains only noise.

    If `beyond` is given, so must all directions after the first `beyond`. The largest
    singular value of an m × n matrix of white noise is about σ(√m + √n). The threshold
    is twice that, to allow for noise that is not quite white.
    """
    core = approximation.core
    sigma = math.sqrt(approximation.discarded / (data.size - core.size))
    rounding = policy.ROUNDINGS * epsilon(data.like) * math.sqrt(core.energy)
    for mode, basis in enumerate(approximation.bases):
        columns = core.size // core.shape[mode]
        if basis is not None and core.shape[mode] < data.size // len(basis):
            values = _singular_values(core, mode)
            weakest = values[-1 if beyond is None else min(beyond, len(values) - 1)]
            if weakest > 2 * sigma * (len(basis) ** 0.5 + columns**0.5) + rounding:
                return False
    return True
