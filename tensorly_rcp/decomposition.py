"""`randomized_parafac`: check the arguments, fit, and return the model."""

from collections.abc import Callable, Sequence
from typing import Any

from . import _backend
from ._fit import configure, fit
from ._fit.options import Keywords
from ._fit.output import warn_of_degeneracy
from ._fit.sparse_part import with_sparse_part
from ._input.arguments import checks as check
from ._input.arguments.keywords import translate
from ._input.source import open_source
from .result import Report, labelled


def randomized_parafac(
    tensor: Any,
    rank: int | float | str,
    *,
    loss: str = "squared",
    sparsity: int | float | None = None,
    method: str = "als",
    n_oversamples: int | Sequence[int] | str = "auto",
    n_power_iter: int | str = "auto",
    compress_modes: Sequence[int] | None = None,
    sketch: str = "gaussian",
    init: Any = "auto",
    n_starts: int | str = "auto",
    n_iter_max: int = 1000,
    tol: float | str | None = "auto",
    n_refine: int | str = "auto",
    mask: Any = None,
    non_negative: bool | Sequence[int] = False,
    orthogonal: bool | Sequence[int] = False,
    unimodality: Any = None,
    monotonicity: Any = None,
    smoothness: Any = None,
    l1_reg: Any = None,
    group_lasso: Any = None,
    l2_square_reg: Any = None,
    hard_sparsity: Any = None,
    normalized_sparsity: Any = None,
    soft_sparsity: Any = None,
    simplex: Any = None,
    normalize: Any = None,
    fixed_modes: Sequence[int] | None = None,
    l2_reg: float = 0.0,
    stabilize: bool = True,
    denoise: bool = False,
    normalize_factors: bool = False,
    random_state: Any = None,
    verbose: bool | int = False,
    callback: Callable[..., Any] | None = None,
    return_errors: bool = False,
    max_memory: int | str | None = None,
    **tensorly_keywords: Any,
) -> Any:
    """Fit a CP (PARAFAC) model by randomized compression.

    The model X̂ is a sum of `rank` rank-one components. The tensor X is projected onto
    a small core with a randomized basis per mode. The core is fitted, and its factors
    are multiplied by the bases (*lifted*). Sweeps on the full tensor then *refine*
    them. A *sweep*, or iteration, updates every factor once.

    Parameters
    ----------
    tensor : array-like, CompressedTensor or TuckerTensor
        Data with two or more modes. A torch or JAX tensor runs on its own backend and
        device, detached from any gradient; anything else runs on TensorLy's active
        backend. A memmap, an HDF5 dataset, a Zarr or Dask array, or any object with
        ``shape``, ``dtype`` and slicing is read block by block. In a sparse array
        (SciPy, pydata, pyttb, torch, JAX, or Dask chunks of one) unstored entries are
        zeros, and the cost grows with the number of stored ones. If it is labelled, a
        dimension's name serves wherever a keyword takes a mode.
    rank : int, float or "same"
        The number of components. As in TensorLy, a fraction up to 1 sets the number
        of parameters relative to the number of entries, and "same" is 1.0.
    loss : str, default "squared"
        The noise model. Weights in `mask` are omitted from these formulas.

        - "squared": Gaussian noise. Minimize ``Σ |x − x̂|²``.
        - "robust": each residual ``r = x − x̂`` is Student's t with 5 degrees of freedom
          or, with probability ε, an outlier that is uniform over the data's range.
          Maximize ``Σ log((1 − ε) t₅(r / σ) / σ + ε / range)``, learning σ and ε too.
        - "poisson": each entry is a Poisson count with the rate ``x̂``. Minimize the
          deviance ``2 Σ (x log(x / x̂) − x + x̂)`` over non-negative factors.
        - "negative_binomial": each entry is a count with the mean ``x̂`` and the
          variance ``x̂ + α x̂²``. The factors are non-negative, and α is learned as
          ``report.dispersion``.
        - "gamma": each entry is positive, with the mean ``x̂`` and the variance
          ``φ x̂²``. The factors are non-negative, and φ is ``report.dispersion``.
        - "bernoulli": each entry is 0 or 1, and ``x̂`` is its log-odds, so the
          probabilities are ``scipy.special.expit(cp.to_tensor())``.

        The last four minimize a deviance by Fisher scoring, without compression.
    sparsity : int or float, optional
        As in TensorLy, a number or a fraction of the entries. The loss is then
        "robust", and the result is ``(cp, sparse_part)``: a dense array with that many
        of the largest residuals, and zeros elsewhere.
    method : {"als", "bcd", "deflation"}, default "als"
        Alternating least squares (ALS); block coordinate descent over the components,
        started by deflation; or deflation alone, which fits one component at a time to
        the residual.
    n_oversamples : int, list of int or "auto"
        A compressed mode gets length ``rank + n_oversamples``.
    n_power_iter : int or "auto"
        Power iterations of the randomized range finder. With "auto", a basis may be
        computed from a sample of the fibres.
    compress_modes : list of int, optional
        The modes to compress; by default each that gets shorter. ``[]`` fits the
        tensor as it is.
    sketch : {"gaussian", "uniform", "sobol", "khatri_rao", "columns"}
        The kind of random test matrix.
    init : {"auto", "svd", "gevd", "random"} or CP tensor
        The first start (initialization); any further one is random. "svd" takes each
        unfolding's leading singular vectors. "gevd" solves a generalized eigenproblem
        of two slices, and is also called direct trilinear decomposition (DTLD). "auto"
        is "gevd" for ALS and "svd" for BCD. With "auto" and "random", a solution whose
        residual shows a missing component is restarted: components are added, and the
        model is pruned back to `rank`. For a compressed tensor, one factor of a CP
        tensor may lack its last rows, which are then found by projection.
    n_starts : int or "auto"
        The number of starts, each iterated to convergence; the best is kept. 1 makes a
        single run, with no restart. "auto" screens up to 16 for a few sweeps and
        finishes the best. It takes fewer at a high rank or where a sweep is expensive,
        and one if the first leaves only noise. With missing entries it adds up to 16
        more if the best runs disagree.
    n_iter_max : int, default 1000
        Most iterations per start (per component for "deflation"). Automatic refinement
        counts towards it; an explicit `n_refine` comes on top.
    tol : float, None or "auto"
        Stop when an iteration changes the relative error by less than this. For a
        deviance it bounds the relative decrease of that, and for "robust" the
        increase of the mean log-likelihood. 0 or None runs every iteration. "auto"
        stops once the error is on a plateau and, at a low rank, the factors have
        stopped moving.
    n_refine : int or "auto"
        Most sweeps on the full tensor after lifting. 0 is the paper's method.
    mask : array-like, optional
        True or 1 where an entry is observed, or non-negative weights. It may broadcast.
        Missing entries may hold anything. A sparse mask lists the observed entries, and
        all others are missing.
    non_negative : bool or list of int, default False
        Keep all factors, or those of the listed modes, non-negative.
    orthogonal : bool or list of int, default False
        Keep the columns of all factors, or of the listed modes', orthogonal.
    unimodality, monotonicity, normalize : bool, list or dict, optional
        As in `constrained_parafac`: each column has one peak, or never decreases, or
        the factor's largest absolute value is 1. These and the following take a value
        for all modes, or a list or a dict by mode.
    smoothness, l1_reg, group_lasso, l2_square_reg : float, list or dict, optional
        The regularization weights of these penalties. They have no units.
    hard_sparsity, normalized_sparsity : int, list or dict, optional
        The most nonzero entries in a factor. The second also gives it a norm of 1.
    soft_sparsity, simplex : float, list or dict, optional
        The most that a column's absolute values sum to; or the sum of each column,
        which is then non-negative. Like `normalize` and `normalized_sparsity` they
        set a factor's scale, and so exclude `normalize_factors` and `l2_reg`.
    fixed_modes : list of int, optional
        Modes whose factors are taken from `init` and returned unchanged. The other
        modes of `tensor` may then have new lengths.
    l2_reg : float, default 0
        A ridge penalty: this times the sum of the factors' squared entries is added to
        the squared error. For "bernoulli" it is added to the deviance, in place of the
        learned ridge.
    stabilize : bool, default True
        Counter degeneracy, in which components diverge and cancel each other, by
        Tikhonov (ridge) regularization. The ridge is proportional to the relative
        error, so it vanishes on exact data. With missing entries, also learn a prior on
        the factors by variational Bayes, which limits overfitting at a high rank:
        Gaussian, or gamma for counts and positive data. "bernoulli" learns a ridge for
        any data. False gives plain least squares, or maximum likelihood.
    denoise : bool, default False
        Learn that prior for complete data too. The model then fits less of the noise,
        and `rank` is an upper bound: surplus components shrink towards zero. It needs
        `stabilize`, and its iterations come on top of `n_iter_max` and `n_refine`.
    normalize_factors : bool, default False
        Return unit columns and their weights. Otherwise the weights are all 1, unless
        constraints set the scale of every free factor.
    random_state : int, RandomState or Generator, optional
        Seeds every random draw. NumPy's global state is neither read nor changed.
    verbose : bool, default False
        Show progress.
    callback : callable, optional
        Called as ``callback(cp, error)`` on the best start and after each of its
        iterations, with the error as in ``report.errors``. Return True to stop.
    return_errors : bool, default False
        Also return the list of relative errors, one per iteration.
    max_memory : int or str, optional
        Bound on working memory, in bytes or as text such as "2GB". The default is
        1GB for data that is not in memory, and no bound for data that is.
    **tensorly_keywords
        Other keywords of TensorLy's CP solvers. `nn_modes` means what it means there.
        Those that only control its solver, such as `svd` and `linesearch`, have no
        effect. Any that would change the model must be off.

    Returns
    -------
    cp : RandomizedCPTensor
        A TensorLy `CPTensor` with a ``report``. Unless `init` is a CP tensor, the
        components come largest first, and each vector's largest entry is positive
        except in the last unconstrained mode. It keeps an xarray tensor's labels.
    errors : list of float
        Only if `return_errors` is true. A fit that stops before its second iteration,
        other than by `n_iter_max`, repeats its last error so that there are two, as in
        TensorLy.

    Warns
    -----
    DegeneracyWarning
        If the model is degenerate: ``report.cancellation`` is above 10.
    EmptySliceWarning
        If a slice has no observed entry.

    Examples
    --------
    >>> from tensorly_rcp import datasets, randomized_parafac
    >>> tensor, _ = datasets.low_rank((80, 70, 60), 5, noise=0.1, random_state=0)
    >>> cp = randomized_parafac(tensor, 5, random_state=0)
    >>> [factor.shape for factor in cp.factors]
    [(80, 5), (70, 5), (60, 5)]
    >>> round(cp.report.relative_error, 2), cp.report.converged
    (0.1, True)
    """
    arguments = dict(locals())
    ours = {name: arguments[name] for name in KEYWORDS}
    given = read_keywords(["return_errors"], **ours, **tensorly_keywords)
    source = open_source(tensor, mask, max_memory, compressed=True)
    options = configure(source, rank, given)
    return_errors = check.flag(return_errors, "return_errors")
    options, result_of = with_sparse_part(source, options, given.sparsity)
    with _backend.use(source.backend), _backend.borrowed_threads(source.is_sparse):
        cp = labelled(next(fit(source, options, [options.rank])).model, source.labels)
        result = result_of(cp)
    warn_of_degeneracy(cp, options)
    return (result, _error_log(cp.report)) if return_errors else result


#: The keywords of a fit and their defaults, for every function that takes them.
KEYWORDS: dict[str, Any] = dict(randomized_parafac.__kwdefaults__ or {})
del KEYWORDS["return_errors"]


def read_keywords(own: Sequence[str], /, **given: Any) -> Keywords:
    """Check the names in `given`, translate TensorLy's keywords, and add the defaults.

    `own` names the calling function's other keywords, for the hint after a misspelling.
    """
    return Keywords(**KEYWORDS | translate(given, [*KEYWORDS, *own]))


def _error_log(report: Report) -> list[float]:
    errors = list(report.errors)
    # TensorLy never converges before its second iteration, and TLViz relies on that.
    if report.stop_reason != "n_iter_max":
        errors += [report.relative_error] * (2 - len(errors))
    return errors
