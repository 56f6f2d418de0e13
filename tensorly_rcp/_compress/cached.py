"""Compress an out-of-core array whose projection in one mode fits in memory.

Three passes find the bases. The first sketches one mode. The second projects on that
sketch and caches the result, from which the other modes' bases are found in memory. The
third projects on those bases, which gives a better basis for the first mode.

If the truncated part is more than noise, or a component is weak, refinement runs on a
*surrogate* in place of the data. That is the projection which leaves whole the side
that loses more: the third pass's, or a fourth's on a wider basis of the first mode.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from .._backend import Array
from .._linalg import adjoint, orthonormal
from .._operands.blocks import Partials, Window
from .._operands.dense.compressed import (
    Bases,
    Compressed,
    core_window,
    one_basis,
    restrict_bases,
)
from .._operands.dense.tensor import Dense
from .._operands.streamed.tensor import Streamed
from . import policy, streamed
from .common import (
    Compression,
    distance,
    distance_partials,
    in_precision_of,
    with_accurate_truncation,
)
from .plan import Plan


def modes_that_fit(data: Streamed, plan: Plan) -> list[int]:
    """The modes whose compression alone makes the tensor fit in the memory budget."""
    return [mode for mode in plan.modes if _width(data, plan, mode)]


def mode_to_cache(data: Streamed, plan: Plan) -> int | None:
    """The mode to compress first; None if no such compression fits the budget."""

    def cost(mode: int) -> tuple[bool, int, int]:
        # If a block is shorter in this mode than the basis is wide, its projection is
        # larger than the block itself.
        thin = data.reader.block[mode] < (plan.sizes[mode] or 0)
        return thin, -data.shape[mode], -data.axes.index(mode)

    return min(modes_that_fit(data, plan), key=cost, default=None)


def _width(data: Streamed, plan: Plan, mode: int) -> int:
    """The widest basis whose projection fits the budget; 0 if the plan's does not."""
    size, length, block = plan.sizes[mode] or 0, data.shape[mode], data.reader.block
    each = data.size // length + math.prod(block) // block[mode]
    # The plan has left room for a basis of its own size only.
    more = (data.spare - size * each) // (each + policy.BASIS_COPIES * length)
    return 0 if more < 0 else min(size + more, policy.WIDER * size, length)


def compress_cached(
    data: Streamed, plan: Plan, mode: int, rng: np.random.Generator
) -> Compression:
    width = _width(data, plan, mode)
    small = _first_approximation(data, plan, mode, width, rng)
    first, others = small.bases[mode], _without(small.bases, mode)
    # The first basis is kept meanwhile, at up to twice the bytes of an entry.
    room = data.spare - 2 * data.shape[mode] * small.core.shape[mode]
    fitting = _within_budget(data, others, plan.rank, room)
    if fitting:
        # This projection has little noise left, so fewer iterations suffice.
        usual = replace(plan, n_power_iter=policy.POWER_ITERATIONS)
        surrogate = _cache(data, fitting, small)
        alone = usual.alone(mode, _width_beside(data, surrogate, plan, mode))
        small = _compress_further(data, surrogate, alone, rng)
        wide = _basis(small.bases[mode], first, width)
        in_mode = small.discarded - surrogate.discarded
        small = _compress_further(data, small, usual, rng)
        if streamed.needs_no_refinement(data, small, plan.rank):
            return Compression(small, skip_refinement=True)
        if in_mode > surrogate.discarded:
            # Even the wide basis loses more than those of all other modes together.
            return Compression(small, surrogate=surrogate)
        del surrogate
    else:
        wide = _basis(streamed.power_iteration(data, small, [mode])[0], first, width)
    surrogate = _cache(data, one_basis(wide, mode, len(data.shape)), small)
    thorough = replace(plan, n_power_iter=policy.CACHED_POWER_ITERATIONS)
    small = _compress_further(data, surrogate, thorough, rng)
    # What lies outside the other modes' bases as well is beyond the model's reach. But
    # that is only known after a projection on them.
    poor = not fitting and surrogate.discarded > policy.SURROGATE_LOSS * small.discarded
    if poor and not streamed.only_noise_is_left(data, small, beyond=plan.rank):
        # The spectrum decays so slowly that refinement needs the data itself.
        return Compression(small)
    skip_refinement = streamed.only_noise_is_left(data, small)
    return Compression(small, skip_refinement=skip_refinement, surrogate=surrogate)


def cache_one_mode(data: Streamed, plan: Plan, rng: np.random.Generator) -> Compression:
    """Compress the plan's only mode in four passes, as widely as the budget allows."""
    (mode,) = plan.modes
    wide = plan.alone(mode, _width(data, plan, mode))
    first = _cache(data, streamed.sketch(data, wide, rng), None)
    basis = orthonormal(streamed.power_iteration(data, first, [mode])[0])
    del first
    small = _cache(data, one_basis(basis, mode, len(data.shape)), None)
    return Compression(with_accurate_truncation(data, small), skip_refinement=True)


def _first_approximation(
    data: Streamed, plan: Plan, mode: int, width: int, rng: np.random.Generator
) -> Compressed:
    """Two passes: sketch `mode`, and project on that. The rest is done in memory."""
    size, sizes = plan.sizes[mode] or 0, plan.sizes
    start = min(size + -size % policy.VECTOR_WIDTH, width)
    if len(sizes) == 2:
        # A matrix has no further modes from which a wider basis could come later.
        start, sizes = width, tuple(n and max(n, width) for n in sizes)
    cached = _cache(data, streamed.sketch(data, plan.alone(mode, start), rng), None)
    others = replace(plan, sizes=_without(sizes, mode))
    return _compress_further(data, cached, others, rng)


def _basis(span: Array, first: Array, width: int) -> Array:
    """An orthonormal basis of `span`, padded to `width` with columns of `first`."""
    return orthonormal(tl.concatenate([span, first], axis=1)[:, :width])


def _without(parts: Sequence[Any], mode: int) -> tuple[Any, ...]:
    return (*parts[:mode], None, *parts[mode + 1 :])


def _width_beside(data: Streamed, held: Compressed, plan: Plan, mode: int) -> int:
    """The widest basis of a mode that can be found from `held`, which has it whole."""
    length, entries = data.shape[mode], held.core.size
    more = (data.spare - entries) // (policy.BASIS_COPIES * length)
    most = min(_width(data, plan, mode), entries // length, length - 1)
    return min((plan.sizes[mode] or 0) + more, most)


def _within_budget(data: Streamed, others: Bases, rank: int, room: int) -> Bases | None:
    """The bases, narrowed until a projection on them fits; None if it cannot."""
    widest = max((q.shape[1] for q in others if q is not None), default=0)
    least = max(min(widest, rank + policy.LEAST_OVERSAMPLES), 1)
    for width in range(widest, least - 1, -1):
        bases = tuple(None if q is None else q[:, :width] for q in others)
        if math.prod(_core_shape(data, bases)) <= room:
            return bases
    return None


def _core_shape(data: Streamed, bases: Bases) -> list[int]:
    return [n if q is None else q.shape[1] for n, q in zip(data.shape, bases)]


def _cache(data: Streamed, bases: Bases, near: Compressed | None) -> Compressed:
    """Project on `bases` in one pass, keeping the data's own precision.

    `near` is an earlier approximation. If it shows that the truncation error is too
    small for ‖X‖² − ‖G‖² to resolve, the error is computed from the distances of X and
    G to that approximation, which are small too.
    """
    guess = None
    if near is not None and not data.resolves(near.discarded / policy.LOSS_MARGIN):
        guess = in_precision_of(data, _within(near, bases))
    shape, kernel = _core_shape(data, bases), partial(_partials, bases, guess)
    core, rest = data.collect(kernel, "project", [shape[m] for m in data.axes])
    cached = Dense(core, data.axes)
    if guess is None:
        result = Compressed(cached, bases, max(data.energy - cached.energy, 0.0))
        return result if near is None else with_accurate_truncation(data, result)
    lowered = [
        q if b is None else tl.matmul(adjoint(b), q) for q, b in zip(guess.bases, bases)
    ]
    inside = distance(data.over(cached), replace(guess, bases=tuple(lowered)))
    return Compressed(cached, bases, max(float(rest[0]) - inside, 0.0))


def _within(small: Compressed, bases: Bases) -> Compressed:
    """The part of an approximation that lies in the span of `bases`."""
    moved = [
        q if b is None else tl.matmul(b, tl.matmul(adjoint(b), q))
        for q, b in zip(small.bases, bases)
    ]
    return replace(small, bases=tuple(moved))


def _partials(
    bases: Bases, guess: Compressed | None, block: Dense, window: Window
) -> Partials:
    projected = streamed.projected(block, restrict_bases(bases, window))
    place = core_window(bases, window)
    own = (projected.array, tuple(place[mode].start for mode in block.axes))
    if guess is None:
        return [own]
    return [own, *distance_partials(guess, block, window)]


def _compress_further(
    data: Streamed, cached: Compressed, plan: Plan, rng: np.random.Generator
) -> Compressed:
    """Compress a cached projection, in blocks to stay within the budget."""
    plan = plan.for_core(cached.core.shape)
    inner = streamed.approximate(data.over(cached.core), plan, rng)
    return inner.lifted(cached.bases, cached.discarded)
