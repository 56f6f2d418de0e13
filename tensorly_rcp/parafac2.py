"""`randomized_parafac2`: check the arguments, fit, and return the model."""

from collections.abc import Sequence
from typing import Any

from . import _backend
from ._input.arguments import checks as check
from ._parafac2.fit import fit, warn_of_degeneracy
from ._parafac2.inputs import open_slices
from ._parafac2.options import check_options
from ._progress import Stopwatch


def randomized_parafac2(
    slices: Any,
    rank: int,
    *,
    n_oversamples: int | str = "auto",
    n_power_iter: int | str = "auto",
    sketch: str = "gaussian",
    init: Any = "auto",
    n_starts: int | str = "auto",
    n_iter_max: int = 2000,
    n_iter_parafac: int = 3,
    tol: float | str | None = "auto",
    n_refine: int | str = "auto",
    mask: Any = None,
    non_negative: bool | Sequence[int] = False,
    stabilize: bool = True,
    normalize_factors: bool = False,
    random_state: Any = None,
    verbose: bool | int = False,
    return_errors: bool = False,
    **tensorly_keywords: Any,
) -> Any:
    """Fit a PARAFAC2 model to slices that differ in length, or are shifted.

    Slice k is modelled as ``Xₖ ≈ Pₖ H diag(A[k]) Cᵀ``. A has the slices' *scores*, and
    C the columns' *loadings*, such as spectra. The *profiles* ``Pₖ H`` along the rows
    may differ between slices, but their cross-product may not, since each Pₖ has
    orthonormal columns.

    The columns are compressed by a randomized basis. The compressed slices are fitted
    by ALS (Kiers, ten Berge and Bro, 1999) from several starts, and C is then refined
    on the data.

    Parameters
    ----------
    slices : list of array-like, or array-like
        Real matrices with the same columns, or a three-way array with a slice for each
        index of its first mode. Each needs at least `rank` rows. They may be of any
        kind that `randomized_parafac` reads. Complete slices in a file or in Dask are
        read one at a time, in four passes. Sparse ones are not made dense.
    rank : int
        The number of components, at most the number of columns.
    n_oversamples : int or "auto"
        The columns are compressed to ``rank + n_oversamples``. "auto" is 10.
    n_power_iter : int or "auto"
        Power iterations of the range finder, which take a pass each. "auto" is 1.
    sketch : {"gaussian", "uniform", "sobol", "khatri_rao", "columns"}
        The kind of random test matrix.
    init : {"auto", "svd", "random"}, Parafac2Tensor or CPTensor
        The first start; any further one is random. "auto" diagonalizes the slices'
        cross-products jointly. "svd" is TensorLy's start. That and a model make a
        single run, unless `n_starts` asks for more.
    n_starts : int or "auto"
        The number of starts, each iterated to convergence on up to 64 of the slices;
        the best is kept. "auto" screens 4 to 32, until the best leaves only noise or
        has been found twice.
    n_iter_max : int, default 2000
        Most iterations per start. Automatic refinement counts towards it.
    n_iter_parafac : int, default 3
        The CP sweeps in an iteration.
    tol : float, None or "auto"
        Stop when an iteration changes the relative error by less than this. 0 or None
        runs every iteration. "auto" stops once the error is on a plateau and, within
        200 iterations, A and C have stopped moving.
    n_refine : int or "auto"
        Most sweeps on the data. Each solves for C, and before the next the slices are
        compressed and fitted again. "auto" goes on until they change little, but makes
        only one for complete slices that are not in memory.
    mask : array-like or list of array-like, optional
        True or 1 where an entry is observed: one array, which may broadcast, or one
        for each slice. Missing entries may hold anything. Rows with no observed entry
        are dropped. At the end of a slice they are padding, and its projection is
        shorter; elsewhere they are zeros in it, so that later rows keep their places.
    non_negative : list of int, optional
        The modes to keep non-negative: 0 for the scores and 2 for the loadings. Mode 1,
        and therefore True, is refused.
    stabilize : bool, default True
        Counter degeneracy by the ridge of `randomized_parafac`.
    normalize_factors : bool, default False
        Return unit columns and their weights. Otherwise the weights are all 1.
    random_state : int, RandomState or Generator, optional
        Seeds every random draw. NumPy's global state is neither read nor changed.
    verbose : bool, default False
        Show progress.
    return_errors : bool, default False
        Also return the list of relative errors, one per iteration.
    **tensorly_keywords
        The other keywords of TensorLy's `parafac2`. `nn_modes` is another name for
        `non_negative`, and `svd` and `linesearch` have no effect.

    Returns
    -------
    model : RandomizedParafac2Tensor
        A TensorLy `Parafac2Tensor` with a ``report``. Unless `init` is a model, the
        components come largest first, each loading's largest entry is positive, and
        the scores are positive as far as the data allows. It keeps the labels of the
        columns, and all those of a three-way xarray.
    errors : list of float
        Only if `return_errors` is true.

    Warns
    -----
    DegeneracyWarning
        If the model is degenerate: ``report.cancellation`` is above 10.
    EmptySliceWarning
        If a column has no observed entry.

    Examples
    --------
    Two peaks shift between runs of different lengths:

    >>> import numpy as np
    >>> from tensorly_rcp import randomized_parafac2
    >>> rng = np.random.default_rng(0)
    >>> amounts, spectra = rng.uniform(1, 3, (8, 2)), rng.random((30, 2))
    >>> times = [np.arange(50 + k)[:, None] - k for k in range(8)]
    >>> peaks = [np.exp(-((t - [20, 24]) ** 2) / 18) for t in times]
    >>> runs = [p * a @ spectra.T for p, a in zip(peaks, amounts)]
    >>> model = randomized_parafac2(runs, 2, non_negative=[0, 2], random_state=0)
    >>> weights, (scores, _, loadings), projections = model
    >>> scores.shape, loadings.shape, projections[7].shape
    ((8, 2), (30, 2), (57, 2))
    >>> model.report.relative_error < 1e-7
    True
    """
    arguments, watch = dict(locals()), Stopwatch()
    ours = {name: arguments[name] for name in randomized_parafac2.__kwdefaults__ or ()}
    given = open_slices(slices, mask)
    options = check_options(given, rank, ours, tensorly_keywords)
    return_errors = check.flag(return_errors, "return_errors")
    watch.lap("check")
    with _backend.use("numpy"):
        model = fit(given, options, watch)
    warn_of_degeneracy(model, options)
    return (model, list(model.report.errors)) if return_errors else model
