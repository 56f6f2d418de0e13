"""Find orthonormal bases for a tensor's modes, and project the tensor onto them."""

import numpy as np

from .._operands.base import Operand
from .._operands.blocks import Blocked
from .._operands.dense.compressed import Compressed
from .._operands.dense.tensor import Dense
from .._operands.streamed.tensor import Streamed
from .common import Compression
from .held import compress_held, mode_to_hold
from .in_memory import compress_in_turn
from .plan import Plan
from .sparse import compress_sparse
from .streamed import compress_at_once

__all__ = ["Compression", "compress_operand"]


def compress_operand(
    data: Operand, plan: Plan, rng: np.random.Generator
) -> Compression:
    """Compress in the way that suits what a pass over `data` costs."""
    if isinstance(data, Compressed):
        return Compression(data, settled=True)
    if data.is_sparse:
        return Compression(compress_sparse(data, plan, rng))
    if isinstance(data, Dense):
        return compress_in_turn(data, plan, rng)
    if isinstance(data, Streamed) and plan.n_power_iter is None:
        mode = mode_to_hold(data, plan)
        if mode is not None:
            return compress_held(data, plan, mode, rng)
    assert isinstance(data, Blocked)
    return compress_at_once(data, plan, rng)
