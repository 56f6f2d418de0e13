"""Standard errors and confidence intervals of the loadings, by resampling."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import _backend
from ._bootstrap import core, refits
from ._bootstrap.spread import Batch, spread
from ._fit import configure, fit
from ._fit.options import Options
from ._fit.output import warn_of_degeneracy
from ._input.arguments import checks as check
from ._input.source import open_source
from ._model.modes import mode_index
from ._warnings import warn
from .decomposition import read_keywords
from .result import Bootstrap, labelled, observed_rows

# Resamples of fewer samples than this say little about other samples.
_FEW_SAMPLES = 10


def bootstrap(
    tensor: Any,
    rank: int | float | str,
    mode: int | str = 0,
    n_resamples: int = 100,
    **options: Any,
) -> Bootstrap:
    """Fit a model, and find error bars for its loadings by resampling the samples.

    Each resample draws as many slices of `mode` as there are, with replacement. It is
    fitted from the model, and from up to two other local minima of the data. Its
    components are matched with the model's, and get their norms and signs. The standard
    deviation of a loading over the resamples is its standard error. The samples must be
    independent, but their noise may have any size and structure.

    Complete dense data under least squares, with no constraint but non-negativity, is
    resampled on a core, at the cost of a few fits. Anything else is refitted.

    Parameters
    ----------
    tensor : array-like
        The data, of any kind that `randomized_parafac` reads, but not compressed.
    rank : int, float or "same"
        The number of components, as in `randomized_parafac`.
    mode : int or str, default 0
        The mode of the samples. It has no error bars, since its rows are what is drawn.
    n_resamples : int, default 100
        From 2 to 100,000. With 100, a standard error is itself uncertain by about 7%.
    **options
        Keywords of `randomized_parafac`, except `sparsity` and `return_errors`. A
        `mask` is resampled with the tensor. `callback` sees only the model's own fit.
        The same `random_state` gives the same resamples at every rank.

    Returns
    -------
    Bootstrap
        It has the ``model``, its ``standard_errors``, their ``interval`` and each
        resample's ``congruence``. It prints a summary, and `plot.components` draws it.

    Warns
    -----
    UsageWarning
        If there are fewer than 10 samples, or if no model of this shape is unique.

    Examples
    --------
    >>> from tensorly_rcp import bootstrap, datasets
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, noise=0.2, random_state=0)
    >>> result = bootstrap(tensor, 3, random_state=0)
    >>> result.standard_errors[1].shape, bool(result.congruence.min() > 0.99)
    ((25, 3), True)
    """
    n_resamples = check.count(n_resamples, "n_resamples", 2, check.MOST_FITS)
    given = read_keywords(["mode", "n_resamples"], **options)
    source = open_source(tensor, given.mask, given.max_memory)
    mode = mode_index(mode, "mode", source.labels, len(source.shape))
    checked = configure(source, rank, given)
    if given.sparsity:
        raise ValueError(
            'bootstrap returns no sparse parts; give loss="robust" for sparsity.'
        )
    with _backend.use(source.backend), _backend.borrowed_threads(source.is_sparse):
        fitted = next(fit(source, checked, [checked.rank]))
        model = labelled(fitted.model, source.labels)
        samples = np.flatnonzero(observed_rows(model)[mode])
        _check_samples(len(samples), mode)
        _warn_if_not_unique(source.shape, checked)
        rng = check.generator(given.random_state)
        draws = (rng.choice(samples, len(samples)) for _ in range(n_resamples))
        starts = refits.with_rivals(model, source, mode, checked)
        batches: Iterable[Batch]
        if core.suits(fitted, checked):
            batches = core.resampled(fitted, starts, mode, draws, checked)
        else:
            # Each refit loads its own data, within the same bound on memory.
            del fitted
            given = given.replace(random_state=checked.rng)
            batches = (
                refits.refit(source, starts, mode, rows, given) for rows in draws
            )
        errors, congruence = spread(model, mode, batches)
    warn_of_degeneracy(model, checked)
    return Bootstrap(model, errors, congruence, mode)


def _check_samples(count: int, mode: int) -> None:
    if count < 2:
        raise ValueError(
            f"tensor has {count} observed sample along mode {mode}, so every resample "
            "is the same; give another mode."
        )
    if count < _FEW_SAMPLES:
        warn(
            f"Mode {mode} has only {count} samples. Their resamples say little about "
            "other samples, so take the standard errors as rough."
        )


def _warn_if_not_unique(shape: tuple[int, ...], options: Options) -> None:
    """Resamples stay near the model, even where many other models fit as well."""
    lengths = [length for length in shape if length > 1]
    free = len(lengths) < 3 or options.rank > math.prod(sorted(lengths)[:-1])
    if (
        free
        and options.rank > 1
        and not (any(options.constraints) or options.fixed_modes)
    ):
        warn(
            f"A model of rank {options.rank} is not unique for the shape {shape}, so "
            "its loadings are arbitrary whatever their standard errors. Use a lower "
            "rank or a constraint."
        )
