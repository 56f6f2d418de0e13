"""Decide, from shapes alone, which modes are compressed and how far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._input import budget as memory
from .._input.arguments import checks as check
from .._input.source import Source
from .._operands.base import Operand
from . import policy
from .sketches import SKETCHES

_NOT_ESTIMATED = memory.MemoryEstimate(0, 1)


@dataclass(frozen=True)
class Plan:
    #: The core's length per mode; None for a mode left alone.
    sizes: tuple[int | None, ...]
    #: None for "auto".
    n_power_iter: int | None
    sketch: str
    #: Whether the caller disabled compression. An out-of-core array is then not loaded.
    as_is: bool = False
    #: The number of components that the core must have room for.
    rank: int = 1
    #: Whether the sizes are only upper limits, as they are with "auto".
    trims: bool = False
    #: The memory for a fit by this plan, if it was made for a source.
    needs: memory.MemoryEstimate = _NOT_ESTIMATED

    @property
    def modes(self) -> list[int]:
        return [mode for mode, size in enumerate(self.sizes) if size]

    def alone(self, mode: int, size: int | None) -> "Plan":
        """The plan that compresses only `mode`, to `size`."""
        sizes = (size if own == mode else None for own in range(len(self.sizes)))
        return replace(self, sizes=tuple(sizes))

    def for_core(self, shape: Sequence[int]) -> "Plan":
        """The plan for a core of this shape, with the modes that are still too long."""
        sizes = (n if n and n < m else None for n, m in zip(self.sizes, shape))
        return replace(self, sizes=tuple(sizes))


def longest_first(shape: Sequence[int], modes: Sequence[int]) -> list[int]:
    """The order of compression: every later step works on what the first leaves.

    Among equals the outer modes come first, as they unfold without a copy.
    """
    return sorted(modes, key=lambda mode: (-shape[mode], 0 < mode < len(shape) - 1))


def core_sizes(
    shape: Sequence[int], rank: int, oversamples: Sequence[int], modes: Sequence[int]
) -> tuple[int | None, ...]:
    core = list(shape)
    for mode in longest_first(shape, modes):
        # An unfolding has no more independent rows than it has columns.
        columns = math.prod(core) // core[mode]
        core[mode] = min(core[mode], rank + oversamples[mode], columns)
    return tuple(size if size < length else None for size, length in zip(core, shape))


def auto_sizes(
    shape: Sequence[int],
    rank: int,
    modes: Sequence[int],
    most: int,
    padded: bool = False,
) -> tuple[int | None, ...]:
    def entries(oversampling: int) -> int:
        return math.prod(min(length, rank + oversampling) for length in shape)

    if sum(length > rank for length in shape) > 3:
        allowed = max(policy.CORE_GROWTH * entries(0), policy.SMALL_CORE)
        while most > policy.LEAST_OVERSAMPLES and entries(most) > allowed:
            most -= 1
    oversamples = [most] * len(shape)
    for mode in longest_first(shape, modes)[:1] if padded else ():
        large = math.prod(shape) > policy.SMALL
        oversampling = min(most, policy.FIRST_OVERSAMPLES) if large else most
        width = max(rank + oversampling, policy.FREE_WIDTH)
        width += -width % policy.VECTOR_WIDTH
        if width + policy.VECTOR_WIDTH < shape[mode]:
            oversamples[mode] = width - rank
    return core_sizes(shape, rank, oversamples, modes)


def make_plan(
    source: Source,
    rank: int,
    n_oversamples: Any,
    n_power_iter: Any,
    sketch: Any,
    chosen: Any,
    modes_name: str = "compress_modes",
    init: str = "auto",
) -> Plan:
    """Check the compression arguments, `chosen` being the modes, and size the core."""
    shape, order = source.shape, len(source.shape)
    oversamples = check.oversamples(n_oversamples, order)
    n_power_iter = check.count_or_auto(n_power_iter, "n_power_iter")
    sketch = check.choice(sketch, "sketch", SKETCHES)
    modes = check.modes(range(order) if chosen is None else chosen, modes_name, order)
    automatic = oversamples is None and n_power_iter is None and chosen is None
    as_is = not modes
    if source.is_sparse and sketch == "columns":
        raise ValueError(
            'sketch="columns" would pick empty fibres of a sparse tensor; use another.'
        )
    if source.is_compressed:
        if not automatic or sketch != "gaussian":
            raise ValueError(
                "tensor is already compressed; pass n_oversamples, n_power_iter, "
                "compress_modes and sketch to compress() instead."
            )
        modes = ()
    plan = Plan((), n_power_iter, sketch, as_is, rank, trims=oversamples is None)

    def sized(sizes: tuple[int | None, ...]) -> Plan:
        own = replace(plan, sizes=sizes)
        return replace(own, needs=needs(source, own, rank, init=init))

    if oversamples is not None:
        return sized(core_sizes(shape, rank, oversamples, modes))
    for most in range(policy.OVERSAMPLES, policy.LEAST_OVERSAMPLES - 1, -1):
        plan = sized(auto_sizes(shape, rank, modes, most, most == policy.OVERSAMPLES))
        # The entries dominate the memory of a sparse fit, so a smaller core would
        # hardly help.
        bound = None if source.is_sparse else source.budget
        if not bound or plan.needs.total(source.itemsize) <= bound:
            break
    return plan


def plan_for_starts(shape: Sequence[int], rank: int) -> Plan:
    """The compression that initializes an uncompressed fit of out-of-core data."""
    sizes = auto_sizes(shape, rank, range(len(shape)), policy.LEAST_OVERSAMPLES)
    return Plan(sizes, None, "gaussian", rank=rank)


def plan_for_ranges(shape: Sequence[int], plan: Plan) -> Plan:
    """The plan with a basis for every mode, to keep a sparse tensor's core small."""
    usual = auto_sizes(shape, plan.rank, range(len(shape)), policy.OVERSAMPLES)
    sizes = (own or other or n for own, other, n in zip(plan.sizes, usual, shape))
    return replace(plan, sizes=tuple(sizes))


def plan_for_core(data: Operand, plan: Plan, rank: int) -> Plan:
    """The plan for a start's core, which never loads an uncompressed array."""
    if data.is_sparse:
        return plan_for_ranges(data.shape, plan)
    whole = plan.as_is and data.streams
    return plan_for_starts(data.shape, rank) if whole else plan


def needs(
    source: Source,
    plan: Plan,
    rank: int,
    needs_core: bool = False,
    kept: int = 0,
    init: str = "auto",
) -> memory.MemoryEstimate:
    """Estimate a fit's memory, including `kept` components of finished models.

    Unless `needs_core` is set, an uncompressed out-of-core array need not be loaded.
    """
    sizes, masked = plan.sizes, source.may_have_missing
    if source.is_sparse:
        if init == "gevd":
            # This is the only initialization of a sparse fit that needs a core.
            plan, needs_core = plan_for_ranges(source.shape, plan), True
        return sparse_memory_estimate(
            source.shape, plan, rank, source.itemsize, masked, needs_core, kept
        )
    if plan.as_is and not needs_core:
        sizes = plan_for_starts(source.shape, rank).sizes
    return memory.fit_needs(source.shape, sizes, rank, source.itemsize, kept, masked)


def sparse_memory_estimate(
    shape: Sequence[int],
    plan: Plan,
    rank: int,
    itemsize: int,
    masked: bool,
    needs_core: bool = False,
    kept: int = 0,
) -> memory.MemoryEstimate:
    """Estimate a sparse fit's memory, apart from its entries. It may need no core."""
    sizes = plan.sizes if needs_core else plan_for_ranges(shape, plan).sizes
    lengths = (size or length for size, length in zip(sizes, shape))
    core = math.prod(lengths) if needs_core or masked or kept else 0
    width = max(size or 1 for size in sizes)
    return memory.sparse_needs(shape, width, core, rank, itemsize, kept, masked)
