"""The normal equations of one mode, from one pass and in double precision.

Single precision would not do, since they square the condition number.
"""

from functools import partial

from .._backend import Array, to_host
from .._linalg import Factors, constant, gram, overlaps
from .blocks import Blocked, Shares, Window
from .dense.tensor import Dense
from .observed.census import check_observed
from .observed.weighted import WeightedBlocks
from .streamed.tensor import mttkrp_shares


def normal_equations(data: Blocked, factors: Factors, mode: int) -> tuple[Array, Array]:
    """The MTTKRP, and a stack of Gram matrices: one for all rows, or one for each."""
    shared = overlaps(list(map(gram, factors)), without=mode)
    if data.has_gaps:
        _, product, grams = next(WeightedBlocks(data, 1.0).equations(factors, [mode]))
        assert grams is not None
        # A model of zeros makes every slice look empty.
        if to_host(shared).any():
            check_observed({mode: abs(to_host(grams)).sum(axis=(1, 2))})
        return product, grams
    (product,) = data.sum_blocks(partial(_shares, factors, mode), "project")
    return constant(product, data.like), shared[None]


def _shares(factors: Factors, mode: int, block: Dense, window: Window) -> Shares:
    return mttkrp_shares(factors, [mode], block.doubled(), window)
