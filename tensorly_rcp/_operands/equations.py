"""Choose how to form the normal equations, for sweeps and for a single mode."""

from functools import partial

from .._backend import Array, to_host
from .._linalg import Factors, constant, gram, gram_product
from .base import Operand
from .blocks import Blocked, Partials, Window
from .dense.tensor import Dense, squarest_split
from .observed.dense import Masked
from .observed.mask_stats import MaskStatistics, check_observed
from .observed.rows import WeightedRows
from .observed.sparse import SparseMasked
from .observed.weighted import STACKS, Weighted, WeightedBlocks, WeightedDense
from .streamed.tensor import Streamed, mttkrp_partials

# The weights are multiplied by all pairs of components at once if the intermediate
# results take under `_PARTIALS` times the tensor's size, or under `_FEW` numbers.
_PARTIALS, _FEW = 4, 2**24


def weighted(data: Blocked, mask_stats: MaskStatistics, rank: int) -> Operand:
    """The operand for weighted least squares with up to `rank` components."""
    known = mask_stats.mean_weight, mask_stats.observed
    if isinstance(data, SparseMasked):
        if WeightedRows.suits(data, rank):
            return WeightedRows.sorted(data, rank, *known)
        return Weighted.of(data, *known)
    if isinstance(data, Masked):
        _, rows, columns = squarest_split(tuple(data.like.shape))
        partials = rank * (rank + 3) // 2 * (rows + columns)
        if partials < max(_PARTIALS * data.size, _FEW):
            return WeightedDense(data, *known)
    if not isinstance(data, Streamed) or data.is_sparse:
        return WeightedBlocks(data, *known)
    # The budget always allows for the bases of a compression, and a sweep does not need
    # them, so it can use their memory.
    room = max(data.spare // 2, STACKS * rank * sum(data.shape))
    return WeightedBlocks(data, *known, room)


def normal_equations(data: Blocked, factors: Factors, mode: int) -> tuple[Array, Array]:
    """The MTTKRP, and a stack of Gram matrices: one for all rows, or one for each.

    They take one pass, in double precision, since they square the condition number.
    """
    shared = gram_product(list(map(gram, factors)), without=mode)
    if data.has_missing:
        moments = WeightedBlocks(data, 1.0).moments(factors, [mode], {})
        _, product, grams, _ = next(moments)
        # A model of zeros makes every slice look empty.
        if to_host(shared).any():
            check_observed({mode: abs(to_host(grams)).sum(axis=(1, 2))})
        return product, grams
    (product,) = data.sum_blocks(partial(_partials, factors, mode), "project")
    return constant(product, data.like), shared[None]


def _partials(factors: Factors, mode: int, block: Dense, window: Window) -> Partials:
    return mttkrp_partials(factors, [mode], block.in_double(), window)
