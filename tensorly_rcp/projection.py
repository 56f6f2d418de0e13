"""Scores of new samples under a fitted model."""

import math
from functools import partial
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from . import _backend
from ._backend import Array, to_host
from ._fit.losses import loss_named
from ._fit.losses.base import Scoring
from ._input import budget as memory
from ._input.alignment import check_labels
from ._input.arguments import checks as check
from ._input.source import Source, open_source
from ._linalg import Factors, constant
from ._model.labels import labels_of
from ._model.modes import mode_index
from ._model.noise_level import estimated_noise, noise_of, typical_weight_of
from ._operands.blocks import Blocked, Partials, Window
from ._operands.equations import normal_equations
from ._operands.observed.mask_stats import mask_statistics, slice_counts
from ._parafac2.scores import project_slices
from ._solvers import als
from ._solvers.constraints import NonNegative
from ._solvers.loop import EXACT
from ._solvers.prior import ROWS_PER_COMPONENT
from ._warnings import EmptySliceWarning, silenced, warn
from .result import observed_rows, require_representable


def project(
    cp: Any,
    tensor: Any,
    mode: int | str,
    *,
    loss: str | None = None,
    mask: Any = None,
    non_negative: bool = False,
    max_memory: int | str | None = None,
) -> Array:
    """Find the scores of new samples along one mode.

    The other factors and the weights stay fixed, so the scores are on the scale of
    ``cp.factors[mode]``. A component that has vanished from the model scores zero.
    Least squares reads the data once.

    A model that was fitted under a learned prior, as with missing entries or `denoise`,
    scores under it too: the less a sample determines its scores, the more they shrink
    towards the mean of the fitted ones. ``tuple(cp)`` is the same model without its
    prior. A model from before priors were recorded gets one only for the samples that
    have missing entries, which takes up to two more passes.

    Parameters
    ----------
    cp : CPTensor or Parafac2Tensor
        The fitted model. With PARAFAC2, `tensor` and `mask` are as in
        `randomized_parafac2`, `mode` is 0, and there is no `loss` or `max_memory`.
    tensor : array-like
        The new samples, of any kind that `randomized_parafac` reads. It has the
        model's shape except along `mode`, and the model's labels if both have some.
    mode : int or str
        The mode that indexes the samples, or its name.
    loss : str, optional
        As in `randomized_parafac`, whichever loss `cp` was fitted with. By default it
        is the model's own, and "squared" for a model without a report. A Poisson or a
        robust model also gets "squared", with a warning, so name its loss. A robust
        loss learns the noise from all of these samples together.
    mask : array-like, optional
        True where an entry is observed, or non-negative weights, as in
        `randomized_parafac`. A sample with nothing observed scores zero, or that mean
        under a prior, but some sample must have an entry.
    non_negative : bool, default False
        Keep the scores non-negative.
    max_memory : int or str, optional
        Bound on working memory, as in `randomized_parafac`.

    Returns
    -------
    array of shape (tensor.shape[mode], rank)

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_rcp import datasets, project
    >>> tensor, cp = datasets.low_rank((20, 15, 10), 3, random_state=0)
    >>> np.allclose(project(cp, tensor[:4], 0), cp.factors[0][:4])
    True
    """
    loss = _default_loss(cp) if loss is None else loss
    if isinstance(cp, Parafac2Tensor):
        unused = {"loss": loss, "max_memory": max_memory}
        return project_slices(cp, tensor, mode, mask, non_negative, **unused)
    return penalized_scores(cp, tensor, mode, mask, non_negative, max_memory, 0.0, loss)


def _default_loss(cp: Any) -> str:
    own = _reported(cp, "loss") or "squared"
    if own not in ("poisson", "robust"):
        return own
    # Programs that were written for earlier releases rely on this result.
    warn(
        f'cp was fitted with loss="{own}", but project uses least squares unless it is '
        f'told otherwise. Pass loss="{own}" for scores like the fitted ones, or '
        'loss="squared" to keep these.'
    )
    return "squared"


def _reported(cp: Any, name: str) -> Any:
    return getattr(getattr(cp, "report", None), name, None)


def penalized_scores(
    cp: Any,
    tensor: Any,
    mode: int | str,
    mask: Any,
    non_negative: bool,
    max_memory: int | str | None,
    penalties: np.ndarray | float,
    loss_name: str,
) -> Array:
    """`project`, with each squared score times its penalty added to the loss."""
    source = open_source(tensor, mask, max_memory)
    loss = loss_named(loss_name)
    loss.check_source(source)
    source = loss.readable(source)
    is_own = _reported(cp, "loss") == loss.name
    dispersion = _reported(cp, "dispersion") if is_own else None
    weights, matrices = check.model(cp, "cp")
    mode = mode_index(mode, "mode", source.labels or labels_of(cp), len(matrices))
    constraint = NonNegative() if check.flag(non_negative, "non_negative") else None
    check_labels(source.labels, labels_of(cp), mode)
    _check_match(source, weights, matrices, mode, non_negative)
    own = matrices[mode][observed_rows(cp)[mode]].T
    own = own.astype(np.result_type(own, float))
    solver = constraint.solve if constraint else als.solve_exactly

    def scores_under(noise: float) -> np.ndarray:
        """All samples' scores, under the prior of this noise level; 0 for none."""
        # A component that is zero in every fitted sample scores zero in new ones too.
        sizes = np.where(_vanished(norms) | (bool(noise) & (norms == 0)), 0, scales)
        mean, roots, inverse = _gaussian_prior(own, noise)
        # Scale the normal equations to a unit diagonal, including the penalty and the
        # prior. A component of zero norm gets a score of zero.
        units = np.hypot(sizes, np.hypot(np.sqrt(penalties), roots))
        units[sizes == 0] = np.inf
        factors, shrunk = list(unit_factors), (sizes / units)[:, None]
        factors[mode - 1] = factors[mode - 1] * constant(shrunk, data.like)
        precision = inverse * np.outer(roots / units, roots / units)
        ridge = precision + np.diag((np.sqrt(penalties) / units) ** 2)
        kept = np.where(sizes > 0, units, 0.0)[:, None]

        def solve(samples: Blocked) -> Array:
            mttkrp, grams = normal_equations(samples, factors, mode)
            prior_rhs = precision @ (mean * (kept / samples.scale))
            system = grams + constant(ridge, data.like)
            found = solver(system, mttkrp + constant(prior_rhs, data.like))
            return constant(to_host(found), data.like)

        given = data, factors, mode, solve, source.budget, own * kept, noise
        found = loss.scores(Scoring(*given, bool(constraint), dispersion))
        if _all_vanished(cp, norms, data):
            units[:] = np.inf
        with np.errstate(over="ignore"):
            scores = to_host(found).T * (data.scale / units)
            return scores.astype(source.dtype, order="C")

    with _backend.use(source.backend):
        data = source.load(_needs(source, len(weights), mode), once=loss.scores_at_once)
        unit_factors, scales = _unit_factors(weights, matrices, mode, data)
        norms = _norms(own) * scales
        noise, under_prior = _prior_use(cp, norms, data, mode)
        scores = scores_under(noise if under_prior.any() else 0.0)
        if under_prior.any() and not under_prior.all():
            with silenced(EmptySliceWarning):
                scores[~under_prior] = scores_under(0.0)[~under_prior]
        require_representable([scores], "The scores")
        return source.placement.result(_backend.adopt(scores, data.like))


def _prior_use(
    cp: Any, norms: np.ndarray, data: Blocked, mode: int
) -> tuple[float, np.ndarray]:
    """The noise level of the prior, 0 for none, and which samples score under it."""
    noise = noise_of(cp)
    if noise is None and data.has_missing and (noise := estimated_noise(cp, norms)):
        # Earlier releases did not record a prior. Only incomplete samples need one.
        (counts,) = data.binarized().sum_blocks(partial(_counts, mode), "count")
        return noise, counts < data.size // data.shape[mode]
    if noise and typical_weight_of(cp) != 1 and not _has_weights(data):
        # Entries without weights are taken to be as precise as the fitted ones.
        noise /= math.sqrt(typical_weight_of(cp))
    return noise or 0.0, np.ones(data.shape[mode], bool)


def _has_weights(data: Blocked) -> bool:
    """Whether its mask holds anything other than zeros and ones."""
    stats = mask_statistics(data, checked=True) if data.has_missing else None
    return bool(stats and (stats.typical != 1 or stats.mean_weight != stats.present))


def _counts(mode: int, block: Any, window: Window) -> Partials:
    return [slice_counts(block, window, mode)]


def _gaussian_prior(rows: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """The Gaussian prior of the scores, estimated from the fitted `rows`.

    Returns each component's mean, the noise level over its standard deviation, and the
    inverse of the components' correlation matrix.
    """
    rank, count = rows.shape
    mean = rows.mean(axis=1, keepdims=True)
    # Few rows underestimate the spread of new ones, so the prior is widened.
    deviations = np.hypot(_norms(rows - mean), _norms(rows) / count**0.5)
    deviations[deviations == 0] = np.inf
    correlations = np.eye(rank, dtype=rows.dtype)
    if count >= ROWS_PER_COMPONENT * rank:
        standard = (rows - mean) / deviations[:, None]
        correlations += (1 - correlations) * (standard @ standard.conj().T)
    return mean, noise / deviations * count**0.5, np.linalg.inv(correlations)


def _norms(rows: np.ndarray) -> np.ndarray:
    """The norm of each row, without squares that could overflow."""
    return np.hypot.reduce(np.abs(rows), axis=1)


def _check_match(
    source: Source,
    weights: np.ndarray,
    matrices: list[np.ndarray],
    mode: int,
    non_negative: bool,
) -> None:
    expected: list[int | str] = [len(matrix) for matrix in matrices]
    expected[mode] = "n"
    if ["n" if m == mode else n for m, n in enumerate(source.shape)] != expected:
        raise ValueError(
            f"tensor has shape {source.shape}, but cp needs "
            f"({', '.join(map(str, expected))}); keep mode {mode} even for one sample."
        )
    check.same_field([weights, *matrices], "cp", source.dtype)
    check.real_data(non_negative, source.dtype)


def _needs(source: Source, rank: int, mode: int) -> memory.MemoryEstimate:
    per_sample = rank * (5 * rank + 4 if source.may_have_missing else 4)
    entries = source.shape[mode] * per_sample + 2 * rank * sum(source.shape)
    width = rank * rank if source.is_sparse and source.may_have_missing else rank
    entries += 3 * width * sum(source.shape) * source.is_sparse
    return memory.MemoryEstimate(entries * source.itemsize, width)


def _unit_factors(
    weights: np.ndarray, matrices: list[np.ndarray], mode: int, data: Blocked
) -> tuple[Factors, np.ndarray]:
    """The fixed factors with unit rows, and the scale taken out of each component."""
    sizes = np.abs(weights).astype(float)
    rows = [
        matrix.T.astype(np.result_type(matrix, weights, float)) for matrix in matrices
    ]
    rows[mode - 1] *= np.sign(weights)[:, None]
    for other in set(range(len(rows))) - {mode}:
        norms = _norms(rows[other])
        rows[other] /= np.where(norms > 0, norms, 1)[:, None]
        sizes *= norms
    rows[mode] = np.zeros((len(weights), data.shape[mode]))
    return [constant(np.ascontiguousarray(factor), data.like) for factor in rows], sizes


def _vanished(norms: np.ndarray) -> np.ndarray:
    """The components that a penalty has shrunk to the level of rounding error."""
    return (norms > 0) & (norms < EXACT * norms.max())


def _all_vanished(cp: Any, norms: np.ndarray, data: Blocked) -> bool:
    """Whether a fit explained nothing because its penalty shrank every component."""
    error = _reported(cp, "relative_error") or 0.0
    rounding = max(EXACT, data.epsilon) * math.sqrt(data.energy)
    return error > 0.999 and norms.max() / data.scale < rounding
