"""`compress`: randomized Tucker compression, for reuse in several fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _backend
from ._compress import compress_operand
from ._compress import plan as planning
from ._compress.appending import appended, sizes_to_keep
from ._compress.policy import POWER_ITERATIONS
from ._input.arguments import checks as check
from ._input.budget import MemoryEstimate
from ._input.containers import open_container
from ._input.source import Source, open_source
from ._model.modes import mode_index, without_names
from ._operands.dense.compressed import Compressed
from ._progress import progress
from .result import CompressedTensor, require_representable


def compress(
    tensor: Any,
    rank: int | float | str,
    *,
    n_oversamples: int | Sequence[int] | str = 10,
    n_power_iter: int | str = 2,
    modes: Sequence[int | str] | None = None,
    sketch: str = "gaussian",
    random_state: Any = None,
    verbose: bool | int = False,
    max_memory: int | str | None = None,
) -> CompressedTensor:
    """Compress a tensor to a small core and one orthonormal basis per mode.

    This is Algorithm 1 of Erichson et al., a sequentially truncated randomized
    higher-order SVD. Pass the result to `randomized_parafac` or `rank_sweep` in place
    of the data, so that one compression serves many fits.

    Parameters
    ----------
    tensor : array-like
        The data, of any kind that `randomized_parafac` takes, with no missing entries.
    rank : int, float or "same"
        The largest CP rank that will be fitted.
    n_oversamples : int, list of int or "auto", default 10
        A compressed mode gets length ``rank + n_oversamples``. One for all modes, or
        one per mode.
    n_power_iter : int or "auto", default 2
        Power iterations. Each costs two passes and filters out more noise.
    modes : list of int or str, optional
        The modes to compress, by index or by name; all by default. A mode that would
        not get shorter is left alone.
    sketch : {"gaussian", "uniform", "sobol", "khatri_rao", "columns"}
        The kind of random test matrix.
    random_state : int, RandomState or Generator, optional
        Seeds every random draw.
    verbose : bool, default False
        Show progress.
    max_memory : int or str, optional
        Bound on working memory, as in `randomized_parafac`.

    Returns
    -------
    CompressedTensor

    Examples
    --------
    >>> from tensorly_rcp import compress, datasets
    >>> tensor, _ = datasets.low_rank((60, 50, 8), 3, random_state=0)
    >>> small = compress(tensor, 3, random_state=0)
    >>> small.core.shape, small.error < 1e-10
    ((13, 13, 8), True)
    """
    source = open_source(tensor, max_memory=max_memory)
    components = check.rank(rank, source.shape)
    modes = without_names(modes, "modes", source.labels)
    plan = planning.make_plan(
        source, components, n_oversamples, n_power_iter, sketch, modes, "modes"
    )
    rng, verbose = check.generator(random_state), check.flag(verbose, "verbose")
    needs = planning.needs(source, plan, min(components, max(source.shape)), True)
    with _backend.use(source.backend), progress(verbose, "compress", 1) as advance:
        approximation = _approximation(source, plan, needs, rng, verbose, "tensor")
        result = _result(approximation, source)
        advance(result.error)
        return result


def _append(small: CompressedTensor, slices: Any, mode: int) -> CompressedTensor:
    """`CompressedTensor.append`."""
    batch = _open_slices(small, slices, mode)
    source = open_source(small, compressed=True)
    mode %= len(source.shape)
    dtype = source.placement.dtype(np.result_type(source.dtype, batch.dtype).name)
    source = replace(source, dtype=dtype)
    batch = replace(
        batch, dtype=dtype, backend=source.backend, placement=source.placement
    )
    with _backend.use(source.backend):
        old = source.compressed()
        sizes = sizes_to_keep(old, mode)
        modes = [own for own, size in enumerate(sizes) if size]
        oversamples = [(size or 1) - 1 for size in sizes]
        plan = planning.make_plan(
            batch, 1, oversamples, POWER_ITERATIONS, "gaussian", modes
        )
        needs = planning.needs(batch, plan, 1, True)
        # Repeatable, and yet each batch gets another sketch.
        rng = np.random.default_rng(source.shape)
        new = _approximation(batch, plan, needs, rng, False, "slices")
        return _result(appended(old, new, mode), source)


def _open_slices(small: CompressedTensor, slices: Any, mode: int) -> Source:
    shape = tuple(small.shape)
    mode = mode_index(mode, "mode", None, len(shape))
    given = open_container(slices, "slices").shape
    others = [own[:mode] + own[mode + 1 :] for own in (shape, given)]
    if len(given) != len(shape) or others[0] != others[1] or not given[mode]:
        raise ValueError(
            f"slices has shape {given}, and the compressed tensor {shape}; give one or "
            f"more slices along mode {mode}, with the same length in each other mode."
        )
    return open_source(slices)


def _approximation(
    source: Source,
    plan: planning.Plan,
    needs: MemoryEstimate,
    rng: np.random.Generator,
    verbose: bool,
    name: str,
) -> Compressed:
    data = source.load(needs, verbose)
    if data.has_missing:
        raise ValueError(
            f"{name} has missing entries, which compress cannot fill; pass it to "
            "randomized_parafac or rank_sweep instead."
        )
    return replace(compress_operand(data, plan, rng).approximation, scale=data.scale)


def _result(approximation: Compressed, source: Source) -> CompressedTensor:
    """The approximation in the caller's units and type, on the caller's device."""
    error = math.sqrt(approximation.discarded / (approximation.energy or 1.0))
    half, dtype = math.sqrt(approximation.scale), source.dtype
    send = source.placement.result
    with np.errstate(over="ignore"):
        core = _backend.cast(approximation.core.tensor() * half * half, dtype)
    require_representable([core], "The core")
    bases = [
        q if q is None else send(_backend.cast(q, dtype)) for q in approximation.bases
    ]
    return CompressedTensor(send(core), bases, approximation.shape, error)
