"""`compress`: randomized Tucker compression, for reuse in several fits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _backend
from ._compress import compress_operand
from ._compress import plan as planning
from ._input.arguments import checks as check
from ._input.source import Source, open_source
from ._model.modes import without_names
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
        data = source.load(needs, verbose)
        if data.has_missing:
            raise ValueError(
                "tensor has missing entries, which compress cannot fill; pass it to "
                "randomized_parafac or rank_sweep instead."
            )
        approximation = compress_operand(data, plan, rng).approximation
        error = math.sqrt(approximation.discarded / (approximation.energy or 1.0))
        advance(error)
        return _result(approximation, data.scale, source, error)


def _result(
    approximation: Compressed, scale: float, source: Source, error: float
) -> CompressedTensor:
    """The approximation in the caller's units and type, on the caller's device."""
    half, dtype, send = math.sqrt(scale), source.dtype, source.placement.result
    with np.errstate(over="ignore"):
        core = _backend.cast(approximation.core.tensor() * half * half, dtype)
    require_representable([core], "The core")
    bases = [
        q if q is None else send(_backend.cast(q, dtype)) for q in approximation.bases
    ]
    return CompressedTensor(send(core), bases, approximation.shape, error)
