"""Split-half validation: the same components should come from different samples."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .. import _backend
from .._fit import configure, fit
from .._fit.options import Keywords, read_keywords
from .._input.arguments import checks as check
from .._input.source import Source, open_source
from .._input.subset import subset
from .._linalg import hadamard
from .._model.components import unit_columns
from .._model.modes import mode_index
from .._warnings import EmptySliceWarning
from ..result import RandomizedCPTensor, SplitHalf, labelled, observed_rows

# One sample cannot separate components, so each half needs two.
_LEAST_SAMPLES = 4


def split_half(
    tensor: Any,
    rank: int | float | str,
    mode: int | str = 0,
    n_splits: int = 3,
    **options: Any,
) -> SplitHalf:
    """Validate a rank by split-half analysis: fit random halves of the samples.

    A component that the data determines has the same loadings in both halves, in every
    mode but that of the samples. Their agreement is measured by Tucker's congruence,
    the product of the absolute cosines in those modes. A value above 0.95 is usually
    read as agreement.

    Parameters
    ----------
    tensor : array-like
        The data, of any kind that `randomized_parafac` reads, but not compressed.
    rank : int, float or "same"
        The number of components, as in `randomized_parafac`.
    mode : int or str, default 0
        The mode of the samples, of which there must be at least four.
    n_splits : int, default 3
        The number of random splits. Each takes two fits, and all samples take one more.
    **options
        Keywords of `randomized_parafac`, except a CP tensor as `init`, `fixed_modes`,
        `sparsity` and `return_errors`. A `mask` is split with the tensor. The same
        `random_state` gives the same splits at every rank.

    Returns
    -------
    SplitHalf
        It has the ``congruence`` of each split and component, the halves' ``models``
        and the ``model`` of all samples. It prints as a table, and `plot.split_half`
        draws it.

    Examples
    --------
    >>> from tensorly_rcp import datasets, split_half
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, noise=0.2, random_state=0)
    >>> halves = split_half(tensor, 3, random_state=0)
    >>> halves.congruence.shape, bool(halves.congruence.min() > 0.95)
    ((3, 3), True)
    """
    n_splits, given = check.count(n_splits, "n_splits", 1), _keywords(options)
    source = open_source(tensor, given.mask, given.max_memory)
    mode = mode_index(mode, "mode", source.labels, len(source.shape))
    rank, rng = check.rank(rank, source.shape), check.generator(given.random_state)
    samples = [_draw(source.shape[mode], mode, rng) for _ in range(n_splits)]

    def fit_half(rows: np.ndarray) -> RandomizedCPTensor:
        half = subset(source, mode, rows, copy=given.max_memory is None)
        # Halves with the same random starts could agree for that reason alone.
        return _model(half, rank, replace(given, random_state=rng))

    with _backend.use(source.backend), _backend.borrowed_threads(source.is_sparse):
        model = _model(source, rank, given)
        with warnings.catch_warnings():
            # A slice that one half lacks is left out of the comparison.
            warnings.simplefilter("ignore", EmptySliceWarning)
            pairs = [_paired(model, *map(fit_half, s), mode=mode) for s in samples]
    congruence = np.array([np.diag(_congruences(*pair, mode)) for pair in pairs])
    return SplitHalf(congruence, pairs, samples, model, mode)


def _keywords(options: Mapping[str, Any]) -> Keywords:
    given = read_keywords(["mode", "n_splits"], **options)
    if not isinstance(given.init, str):
        raise ValueError(
            "With a CP tensor as init the halves would not be independent; leave it "
            "and fixed_modes out."
        )
    if given.sparsity:
        raise ValueError(
            'split_half returns no sparse parts; give loss="robust" for sparsity.'
        )
    return given


def _draw(
    count: int, mode: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    if count < _LEAST_SAMPLES:
        raise ValueError(
            f"tensor has {count} sample(s) along mode {mode}, and split_half needs at "
            f"least {_LEAST_SAMPLES}; give another mode, or use rank_sweep's held_out."
        )
    order = rng.permutation(count)
    return np.sort(order[: count // 2]), np.sort(order[count // 2 :])


def _model(source: Source, rank: int, given: Keywords) -> RandomizedCPTensor:
    options = configure(source, rank, given)
    return labelled(next(fit(source, options, [rank])).model, source.labels)


def _paired(
    model: RandomizedCPTensor, *halves: RandomizedCPTensor, mode: int
) -> tuple[RandomizedCPTensor, RandomizedCPTensor]:
    """Match the halves' components with each other, and those pairs with `model`."""
    first, second = halves
    _reorder(second, _congruences(first, second, mode))
    scores = _congruences(model, first, mode) + _congruences(model, second, mode)
    for half in halves:
        _reorder(half, scores)
    return first, second


def _reorder(cp: RandomizedCPTensor, scores: np.ndarray) -> None:
    """Put the components, which are the columns of `scores`, in the rows' order."""
    _, order = linear_sum_assignment(scores, maximize=True)
    index = _backend.adopt(order, cp.weights)
    cp.weights, cp.factors = cp.weights[index], [f[:, index] for f in cp.factors]


def _congruences(first: Any, second: Any, mode: int) -> np.ndarray:
    """Tucker's congruence of every two components, over all modes but `mode`."""
    observed = zip(observed_rows(first), observed_rows(second))
    cosines = [
        unit_columns(a, in_a & in_b).conj().T @ unit_columns(b, in_a & in_b)
        for other, (a, b, (in_a, in_b)) in enumerate(zip(first[1], second[1], observed))
        if other != mode
    ]
    return np.minimum(np.abs(hadamard(cosines)), 1.0)
