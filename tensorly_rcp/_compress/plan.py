"""Decide, from shapes alone, which modes are compressed and how far."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._input import arguments as check
from .._input import budget as memory
from .._input.source import Source
from .sketches import SKETCHES

_OVERSAMPLES = 10
# Each further long mode multiplies the core by its length, so above three of them
# the margin shrinks until the core is small, or this many times its least size.
_CORE_GROWTH = 2
_SMALL_CORE = 2**15
_LEAST_OVERSAMPLES = 2
# BLAS multiplies by a whole number of vector registers faster than by a few rows
# less, so the basis that meets the full tensor is padded to a multiple of this.
_VECTOR_WIDTH = 8
# Up to this many entries a fit is cheap, so it takes no shortcuts.
SMALL = 2**21
# With hidden entries every round compresses again, which a small tensor never repays.
_SMALL_WITH_GAPS = 2**17


@dataclass(frozen=True)
class Plan:
    #: The core's length per mode; None for a mode left alone.
    sizes: tuple[int | None, ...]
    #: None for "auto".
    n_power_iter: int | None
    sketch: str
    #: Whether the caller ruled compression out, so that a source is never loaded.
    as_is: bool = False

    @property
    def modes(self) -> list[int]:
        return [mode for mode, size in enumerate(self.sizes) if size]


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
    def entries(margin: int) -> int:
        return math.prod(min(length, rank + margin) for length in shape)

    if sum(length > rank for length in shape) > 3:
        allowed = max(_CORE_GROWTH * entries(0), _SMALL_CORE)
        while most > _LEAST_OVERSAMPLES and entries(most) > allowed:
            most -= 1
    margins = [most] * len(shape)
    for mode in longest_first(shape, modes)[:1] if padded else ():
        if rank + most + _VECTOR_WIDTH < shape[mode]:
            margins[mode] += -(rank + most) % _VECTOR_WIDTH
    return core_sizes(shape, rank, margins, modes)


def make_plan(
    source: Source, rank: int, given: Mapping[str, Any], modes_name: str
) -> Plan:
    """Check the compression arguments in `given` and size the core."""
    shape, order = source.shape, len(source.shape)
    oversamples = check.oversamples(given["n_oversamples"], order)
    n_power_iter = check.count_or_auto(given["n_power_iter"], "n_power_iter")
    sketch = check.choice(given["sketch"], "sketch", SKETCHES)
    chosen = given[modes_name]
    modes = check.modes(range(order) if chosen is None else chosen, modes_name, order)
    automatic = oversamples is None and n_power_iter is None and chosen is None
    as_is = not modes
    if source.is_compressed:
        if not automatic or sketch != "gaussian":
            raise ValueError(
                "tensor is already compressed; pass n_oversamples, n_power_iter, "
                "compress_modes and sketch to compress() instead."
            )
        modes = ()
    if automatic and source.mask is not None and math.prod(shape) <= _SMALL_WITH_GAPS:
        modes = modes if source.budget else ()
    if oversamples is not None:
        return Plan(
            core_sizes(shape, rank, oversamples, modes), n_power_iter, sketch, as_is
        )
    for most in range(_OVERSAMPLES, _LEAST_OVERSAMPLES - 1, -1):
        plan = Plan(
            auto_sizes(shape, rank, modes, most, most == _OVERSAMPLES),
            n_power_iter,
            sketch,
            as_is,
        )
        needed = needs(source, plan, rank).total(source.itemsize)
        if needed <= (source.budget or needed):
            break
    return plan


def plan_for_starts(shape: Sequence[int], rank: int) -> Plan:
    """The compression on which starts are found for a source that is fitted whole."""
    sizes = auto_sizes(shape, rank, range(len(shape)), _LEAST_OVERSAMPLES)
    return Plan(sizes, None, "gaussian")


def needs(
    source: Source, plan: Plan, rank: int, holds_core: bool = False, kept: int = 0
) -> memory.Needs:
    """What a fit holds, with `kept` components of finished models beside it.

    Unless it `holds_core`, it can work on an uncompressed source without loading it.
    """
    sizes = plan.sizes
    if plan.as_is and not holds_core:
        sizes = plan_for_starts(source.shape, rank).sizes
    return memory.fit_needs(
        source.shape, sizes, rank, source.itemsize, kept, source.mask is not None
    )
