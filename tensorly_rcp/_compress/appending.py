"""Join two compressions along a mode, without the data behind either.

Both cores are rotated into an orthonormal basis of their joined bases, and stacked.
That is exact. A sequentially truncated HOSVD then shortens each mode of the core again.
"""

import numpy as np
import tensorly as tl

from .._backend import Array
from .._linalg import adjoint, constant, leading_vectors
from .._operands.dense.compressed import Compressed
from .._operands.dense.tensor import Dense
from .common import narrowed


def sizes_to_keep(old: Compressed, mode: int) -> tuple[int | None, ...]:
    """The core's length per compressed mode, once `mode` has grown.

    If that was left alone, it may have been too short to compress. Its length would
    then be too little for the rank, so it may grow as far as the other modes reach.
    """
    sizes = [None if q is None else q.shape[1] for q in old.bases]
    reach = max(filter(None, sizes), default=max(old.shape))
    sizes[mode] = sizes[mode] or max(reach, old.shape[mode])
    return tuple(sizes)


def appended(old: Compressed, new: Compressed, mode: int) -> Compressed:
    """The compression of both, with `new` after `old` and `sizes_to_keep`."""
    whole = _joined(old, new, mode)
    scale = whole.scale
    for own, size in enumerate(sizes_to_keep(old, mode)):
        if size and size < whole.core.shape[own]:
            whole = narrowed(whole, own, leading_vectors(whole.core.unfold(own), size))
    return Compressed(whole.core, whole.bases, whole.discarded, scale)


def _joined(old: Compressed, new: Compressed, mode: int) -> Compressed:
    bases: list[Array | None] = [None] * len(old.shape)
    rotations = list(bases), list(bases)
    for own in range(len(bases)):
        if old.bases[own] is None and new.bases[own] is None:
            continue
        pair = [_basis(old, own), _basis(new, own)]
        if own == mode:
            bases[own] = _block_diagonal(*pair)
            continue
        bases[own] = joint = tl.qr(tl.concatenate(pair, axis=1))[0]
        rotations[0][own], rotations[1][own] = (adjoint(joint) @ q for q in pair)
    # An all-zero part has no scale of its own.
    scale = max((part.scale for part in (old, new) if part.energy), default=1.0)
    cores, discarded = [], 0.0
    for part, rotation in zip((old, new), rotations):
        ratio = min(part.scale / scale, 1.0)
        cores.append(part.core.in_double().multiply_all(rotation).tensor() * ratio)
        discarded += part.discarded * ratio**2
    core = Dense.of(tl.concatenate(cores, axis=mode), old.axes)
    return Compressed(core, tuple(bases), discarded, scale)


def _basis(part: Compressed, mode: int) -> Array:
    basis = part.bases[mode]
    return constant(np.eye(part.shape[mode]), part.like) if basis is None else basis


def _block_diagonal(first: Array, second: Array) -> Array:
    def zeros(rows: Array, columns: Array) -> Array:
        return constant(np.zeros((rows.shape[0], columns.shape[1])), first)

    upper = tl.concatenate([first, zeros(first, second)], axis=1)
    lower = tl.concatenate([zeros(second, first), second], axis=1)
    return tl.concatenate([upper, lower], axis=0)
