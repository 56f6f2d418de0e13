"""Choose a rank, validate it by split halves, and find outlying samples."""

import itertools
import statistics
from collections.abc import Iterable
from dataclasses import InitVar, dataclass, replace
from typing import Any

import numpy as np

from . import _backend
from ._fit import configure, fit, planned_for
from ._fit.assembly import from_cp
from ._fit.losses import LOSSES, Fitted
from ._fit.options import Keywords, Options
from ._fit.policy import HIGH_CANCELLATION
from ._input.arguments import checks as check
from ._input.source import Source, open_source
from ._input.subset import per_slice, subset
from ._model.components import vanished
from ._model.labels import as_text, unnamed
from ._model.modes import mode_index
from ._model.summary import or_else, percent, table
from ._rank import diagnostics, halves, slices, validation
from ._rank.suggestion import Evidence, suggest_rank
from ._warnings import DegeneracyWarning, EmptySliceWarning, silenced, warn
from .decomposition import read_keywords
from .projection import project
from .result import (
    RandomizedCPTensor,
    SliceDiagnostics,
    SplitHalf,
    hides_private_fields,
    labelled,
)


@hides_private_fields
@dataclass(frozen=True, eq=False, repr=False)
class RankSweep:
    """The result of `rank_sweep`. It prints as a table.

    Attributes
    ----------
    models, errors, core_consistency, similarity : dict
        Keyed by rank: the model, its relative error, its core consistency (CORCONDIA),
        and the mean factor match score of the other starts with the best.
    suggested_rank : int
        The rank that the rule in `rank_sweep` selects.
    held_out_errors : dict or None
        Keyed by rank, the error on the held-out entries; None without `held_out`.

    Examples
    --------
    >>> from tensorly_rcp import datasets, rank_sweep
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> sweep = rank_sweep(tensor, [2, 3, 4], random_state=0)
    >>> sweep.suggested_rank, round(sweep.errors[3], 1)
    (3, 0.1)
    """

    models: dict[int, RandomizedCPTensor]
    errors: dict[int, float]
    core_consistency: dict[int, float]
    similarity: dict[int, float]
    suggested_rank: int
    # Defaults on the class also serve older pickles.
    held_out_errors: dict[int, float] | None = None
    _reason: InitVar[str] = ""

    def __post_init__(self, _reason: str) -> None:
        object.__setattr__(self, "_reason", _reason)

    @or_else(object.__repr__)
    def __repr__(self) -> str:
        ranks = list(self.errors)
        # A caller may have dropped models, to save their memory.
        models = [(self.models or {}).get(rank) for rank in ranks]
        reports = [getattr(model, "report", None) for model in models]
        gone = [vanished(m).sum() if r else 0 for m, r in zip(models, reports)]
        explained = [percent(r.explained_variance) if r else "" for r in reports]
        columns = {
            "rank": list(map(str, ranks)),
            "explained": explained,
            "error": [f"{error:#.5g}" for error in self.errors.values()],
            "held-out error": [
                f"{error:#.5g}" for error in (self.held_out_errors or {}).values()
            ],
            # How far it is below -100 carries no information.
            "core consistency": [
                "<-100" if value < -100 else f"{value:.1f}"
                for value in self.core_consistency.values()
            ],
            "similarity": [f"{value:.3f}" for value in self.similarity.values()],
            "vanished": [str(count or "") for count in gone],
        }
        header, *rows = table(
            {title: own for title, own in columns.items() if any(own)}
        )
        rows[ranks.index(self.suggested_rank)] += "  <- suggested"
        if reason := vars(self).get("_reason"):
            text = f"Rank {self.suggested_rank} is suggested: {reason}."
            rows += text.replace(". ", ".\n").splitlines()
        return "\n".join([header, *rows])


def rank_sweep(
    tensor: Any,
    ranks: Iterable[int],
    *,
    n_starts: int | str = "auto",
    held_out: Any = None,
    **options: Any,
) -> RankSweep:
    """Compress once, fit every rank, and suggest one.

    If the error abruptly stops decreasing by more than noise could explain, or has a
    sharp elbow, the suggestion is that rank. Otherwise it is the last one before the
    core consistency (CORCONDIA) first drops below 90, or the first from there on with a
    mild elbow; but never one whose next component removes most of the squared error.
    The printed result says if the data has no clear rank.

    Parameters
    ----------
    tensor : array-like, CompressedTensor or TuckerTensor
        The data, as for `randomized_parafac`.
    ranks : iterable of int
        The ranks to fit, at most 100,000 of them. Go beyond the one that you expect.
    n_starts : int or "auto"
        Starts per rank. "auto" screens twice as many as a default fit does, in up to
        three groups, and compares their winners. With one, the similarity is always 1.
    held_out : float or array-like, optional
        For cross-validation: a random fraction of the observed entries, such as 0.1, or
        an array of any kind that `mask` may be, True for the entries to hold out. Each
        rank is fitted once more without them, and its error on them decides where the
        error stops decreasing. The returned models are still fitted on all observed
        entries.
    **options
        Keywords of `randomized_parafac`, except a CP tensor as `init`, `fixed_modes`,
        `sparsity` and `return_errors`. With a `loss`, all errors are that loss's.

    Returns
    -------
    RankSweep
        It prints as a table, with the percent explained and the reason for its
        suggestion. It has ``suggested_rank`` and four dictionaries keyed by rank:
        ``models``; their relative ``errors``; their ``core_consistency``, up to 100;
        and ``similarity``, the mean factor match score of the other starts with the
        best, from 0 to 1, ignoring order, sign and scale. ``held_out_errors`` is a
        fifth, or None without `held_out`.

    Warns
    -----
    DegeneracyWarning
        If the model of any rank is degenerate. It names those ranks.

    Examples
    --------
    >>> from tensorly_rcp import datasets, rank_sweep
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, noise=0.2, random_state=0)
    >>> rank_sweep(tensor, range(1, 6), random_state=0).suggested_rank
    3
    """
    ranks = _checked_ranks(ranks)
    given = read_keywords(["held_out"], **options, n_starts=n_starts)
    _check_keywords(given, "rank_sweep", "suits only one rank")
    source = open_source(tensor, given.mask, given.max_memory, compressed=True)
    shared = replace(configure(source, ranks[-1], given), compares_starts=True)
    shared = planned_for(source, shared, ranks)
    with _backend.use(source.backend), _backend.borrowed_threads(source.is_sparse):
        held_out = validation.check_held_out(held_out, source, shared)
        models, rank_scores, consistency, similarity = _sweep(source, shared, ranks)
        tested = None
        if held_out.fraction:
            tested = validation.held_out_errors(source, shared, ranks, held_out)
    _warn_of_degeneracy({f"rank {rank}": model for rank, model in models.items()})
    errors = {rank: score.error for rank, score in rank_scores.items()}
    evidence = Evidence(
        errors=errors,
        held_out_errors=tested,
        converged={rank: model.report.converged for rank, model in models.items()},
        consistency=consistency,
        shape=source.shape,
        observed=rank_scores[ranks[-1]].effective_fraction,
        held_out=held_out.fraction,
        rounding=100 * float(np.finfo(source.dtype).eps),
    )
    suggested, reason, _ = suggest_rank(evidence)
    return RankSweep(models, errors, consistency, similarity, suggested, tested, reason)


def _sweep(
    source: Source, options: Options, ranks: list[int]
) -> tuple[dict[int, Any], ...]:
    """By rank: the models, their `Score`, their core consistency and similarity."""
    models, rank_scores, consistency, similarity = {}, {}, {}, {}
    fits = fit(source, options, ranks)
    for rank, fitted in zip(ranks, fits):
        models[rank] = labelled(fitted.model, source.labels)
        rank_scores[rank] = LOSSES[options.loss].score(fitted, options)
        # Vanished components have arbitrary vectors, which must not be measured.
        count = max(int(np.sum(~vanished(fitted.model))), 1)
        consistency[rank] = _consistency(fitted, options, count)
        best, *others = (diagnostics.largest(own, count) for own in fitted.solutions)
        scores = [diagnostics.similarity(best, other) for other in others]
        similarity[rank] = min(statistics.fmean(scores or [1.0]), 1.0)
    return models, rank_scores, consistency, similarity


def _checked_ranks(ranks: Any) -> list[int]:
    if not isinstance(ranks, Iterable) or isinstance(ranks, str):
        raise TypeError(f"ranks is {ranks!r}; give several, such as range(1, 7).")
    listed = list(itertools.islice(ranks, check.MOST_FITS + 1))
    if len(listed) > check.MOST_FITS:
        raise ValueError(
            f"ranks has too many items; give at most {check.MOST_FITS:,}, such as "
            "range(1, 7)."
        )
    checked = sorted({check.count(rank, "each of ranks", 1) for rank in listed})
    if not checked:
        raise ValueError("ranks is empty; give several, such as range(1, 7).")
    return checked


def _consistency(fitted: Fitted, options: Options, count: int) -> float:
    factors = diagnostics.largest(from_cp(fitted.model, options, fitted.data), count)
    complete_surrogate = LOSSES[options.loss].complete_surrogate(fitted, factors)
    return diagnostics.core_consistency(complete_surrogate, factors)


def split_half(
    tensor: Any,
    rank: int | float | str,
    mode: int | str = 0,
    n_splits: int = 3,
    *,
    groups: Any = None,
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
        The number of random splits, at most 100,000. Each takes two fits, and all
        samples take one more.
    groups : array-like, optional
        The group of each sample, such as the specimen of each replicate. A group goes
        into one half whole. A Series or a DataArray that has the mode's labels is
        matched by them, and anything else by position.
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

    Warns
    -----
    UsageWarning
        If a half has no more samples than components, or only two.
    DegeneracyWarning
        If the model of all samples, or that of a half, is degenerate.

    Examples
    --------
    >>> from tensorly_rcp import datasets, split_half
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, noise=0.2, random_state=0)
    >>> halves = split_half(tensor, 3, random_state=0)
    >>> halves.congruence.shape, bool(halves.congruence.min() > 0.95)
    ((3, 3), True)
    """
    n_splits = check.count(n_splits, "n_splits", 1, check.MOST_FITS)
    given = read_keywords(["mode", "n_splits", "groups"], **options)
    _check_keywords(given, "split_half", "would keep the halves from being independent")
    source = open_source(tensor, given.mask, given.max_memory)
    mode = mode_index(mode, "mode", source.labels, len(source.shape))
    rank, rng = check.rank(rank, source.shape), check.generator(given.random_state)
    numbers = _group_numbers(groups, source, mode)
    samples = [halves.draw(numbers, mode, rng) for _ in range(n_splits)]
    halves.warn_if_few(min(len(rows) for pair in samples for rows in pair), rank)

    def fit_half(rows: np.ndarray) -> RandomizedCPTensor:
        half = subset(source, mode, rows, copy=given.max_memory is None)
        # Halves with the same random starts could agree for that reason alone.
        return _model(half, rank, given.replace(random_state=rng))

    with _backend.use(source.backend), _backend.borrowed_threads(source.is_sparse):
        model = _model(source, rank, given)
        # A slice that one half lacks is left out of the comparison.
        with silenced(EmptySliceWarning):
            pairs = [
                halves.paired(model, *map(fit_half, s), mode=mode) for s in samples
            ]
    congruence = np.array([np.diag(halves.congruences(*pair, mode)) for pair in pairs])
    worst = max(itertools.chain(*pairs), key=lambda cp: cp.report.cancellation)
    _warn_of_degeneracy({"all samples": model, "a half": worst})
    return SplitHalf(congruence, pairs, samples, model, mode)


def _group_numbers(groups: Any, source: Source, mode: int) -> np.ndarray:
    length = source.shape[mode]
    if groups is None:
        return np.arange(length)
    label = (source.labels or unnamed(len(source.shape)))[mode]
    texts = list(map(as_text, per_slice(groups, "groups", label, length)))
    return np.unique(texts, return_inverse=True)[1]


def _warn_of_degeneracy(models: dict[str, RandomizedCPTensor]) -> None:
    """One warning for all of these models, which are named by their keys."""
    values = {name: cp.report.cancellation for name, cp in models.items()}
    if names := [name for name in values if values[name] > HIGH_CANCELLATION]:
        warn(
            "The components cancel each other, which is a sign of degeneracy, in the "
            f"model of {' and of '.join(names)}: their squared norms sum to as much as "
            f"{max(values.values()):.3g} times the model's (report.cancellation). They "
            "cannot be interpreted one by one. Try a lower rank, l2_reg or "
            "non_negative, and leave stabilize on.",
            DegeneracyWarning,
        )


def slice_diagnostics(
    cp: Any,
    tensor: Any,
    mode: int | str,
    mask: Any = None,
    *,
    max_memory: int | str | None = None,
) -> SliceDiagnostics:
    """Find outlying samples from the residual and the leverage of each slice.

    A slice with a large residual does not follow the model. One with a high leverage
    determines much of a component alone, and so may have a small residual even if it is
    an outlier. The data is read once, and the model's full tensor is never formed.

    New samples are scored first, as by `project` with the model's loss, and are judged
    against the fitted ones. Samples are new if their number or their labels differ from
    the model's, or if their own scores are unrelated to its scores.

    Parameters
    ----------
    cp : CPTensor
        A model, fitted with any loss but "bernoulli".
    tensor : array-like
        The fitted data or new samples, of any kind that `randomized_parafac` reads, but
        not compressed.
    mode : int or str
        The mode whose slices are compared, usually that of the samples.
    mask : array-like, optional
        True where an entry is observed, or weights, as in `randomized_parafac`.
    max_memory : int or str, optional
        Bound on working memory, as in `randomized_parafac`.

    Returns
    -------
    SliceDiagnostics
        ``residual`` and ``leverage``, with one number per slice, and a limit for each.
        It prints the slices beyond them, and `plot.outliers` draws it.

    Examples
    --------
    >>> from tensorly_rcp import datasets, slice_diagnostics
    >>> tensor, cp = datasets.low_rank((20, 15, 10), 3, noise=0.1, random_state=0)
    >>> tensor[7] = tensor[7, ::-1]
    >>> slices = slice_diagnostics(cp, tensor, 0)
    >>> (slices.residual > slices.residual_limit).nonzero()[0].tolist()
    [7]
    """
    source = open_source(tensor, mask, max_memory)
    loss = getattr(getattr(cp, "report", None), "loss", "squared")
    if loss == "bernoulli":
        raise ValueError(
            'cp was fitted with loss="bernoulli" and holds log-odds, which have no '
            "residuals; compare tensor with scipy.special.expit(cp.to_tensor())."
        )

    def score() -> np.ndarray:
        # Measuring the residuals warns of the same slices.
        with silenced(EmptySliceWarning):
            own = project(cp, tensor, mode, loss=loss, mask=mask, max_memory=max_memory)
        return _backend.to_host(own)

    return slices.diagnose(cp, source, mode, score)


def _model(source: Source, rank: int, given: Keywords) -> RandomizedCPTensor:
    options = configure(source, rank, given)
    return labelled(next(fit(source, options, [rank])).model, source.labels)


def _check_keywords(given: Keywords, function: str, fault_of_init: str) -> None:
    if not isinstance(given.init, str):
        raise ValueError(
            f"A CP tensor as init {fault_of_init}; leave it and fixed_modes out."
        )
    if given.sparsity:
        raise ValueError(
            f'{function} returns no sparse parts; give loss="robust" for sparsity.'
        )
