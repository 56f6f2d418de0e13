"""Randomized Tucker compression: X ≈ G ×₁ Q₁ ⋯ ×ₙ Qₙ, with orthonormal bases Qₙ.

The CP model is fitted to the small core G. *Refinement* then continues with a few
sweeps on the data itself.
"""

import numpy as np

from .._operands.base import Operand
from .._operands.dense.compressed import Compressed
from .._operands.dense.tensor import Dense
from .._operands.streamed.tensor import Streamed
from .cached import cache_one_mode, compress_cached, mode_to_cache, modes_that_fit
from .common import Compression
from .in_memory import compress_in_turn
from .plan import Plan
from .sparse import compress_sparse
from .streamed import compress_at_once

__all__ = ["Compression", "compress_alone", "compress_operand", "modes_alone"]


def compress_operand(
    data: Operand, plan: Plan, rng: np.random.Generator
) -> Compression:
    """Compress by the method that suits the storage of `data`."""
    if isinstance(data, Dense):
        return compress_in_turn(data, plan, rng)
    if isinstance(data, Compressed):
        return Compression(data, skip_refinement=True)
    if isinstance(data, Streamed) and not data.is_sparse:
        mode = mode_to_cache(data, plan) if plan.n_power_iter is None else None
        if mode is None:
            return compress_at_once(data, plan, rng)
        return compress_cached(data, plan, mode, rng)
    return Compression(compress_sparse(data, plan, rng))


def modes_alone(data: Operand, plan: Plan) -> list[int]:
    """The modes that can be compressed while all others keep their length."""
    if data.is_sparse:
        return []
    return modes_that_fit(data, plan) if isinstance(data, Streamed) else plan.modes


def compress_alone(
    data: Operand, plan: Plan, mode: int, rng: np.random.Generator
) -> Compression:
    """Compress one of `modes_alone`."""
    plan = plan.alone(mode, plan.sizes[mode])
    if isinstance(data, Streamed) and plan.n_power_iter is None:
        return cache_one_mode(data, plan, rng)
    return compress_operand(data, plan, rng)
