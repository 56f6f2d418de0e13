"""The classes that the public functions return.

Pickles refer to them by this module's name, so they must stay in it.
"""

import copy
import inspect
import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import InitVar, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import tensorly as tl
from scipy.special import stdtrit
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor
from tensorly.tucker_tensor import TuckerTensor

from ._backend import (
    Array,
    adopt,
    backend_for,
    cast,
    dtype_name,
    is_complex,
    moved,
    native_backend,
    to_host,
    use,
)
from ._model import summary
from ._model.components import cancellation, flips, scaled_to, vanished
from ._model.entries import evaluate
from ._model.labels import (
    Label,
    Labels,
    copied,
    labels_of,
    to_dataset,
    unnamed,
    without_coordinate,
)
from ._model.modes import mode_index, resolved
from ._operands.dense.tensor import Dense

if TYPE_CHECKING:
    from xarray import Dataset

EmptySlices = tuple[tuple[int, int, tuple[int, ...]], ...]
Class = TypeVar("Class", bound=type)
Model = TypeVar("Model", "RandomizedCPTensor", "RandomizedParafac2Tensor")


def hides_private_fields(cls: Class) -> Class:
    """Leave a dataclass's private fields out of the signature that `help` shows."""
    signature = inspect.signature(cls)
    public = [p for p in signature.parameters.values() if not p.name.startswith("_")]
    cls.__signature__ = signature.replace(parameters=public)  # type: ignore[attr-defined]
    return cls


@hides_private_fields
@dataclass(frozen=True)
class Report:
    """The errors, convergence and timing of a fit. `print` gives a summary.

    Attributes
    ----------
    relative_error : float
        ``‖X − X̂‖ / ‖X‖`` of the returned model, over observed entries.
    compression_error : float
        The same measure for the compressed tensor; 0 if nothing was compressed.
    core_shape : tuple of int
        The shape of the tensor on which the starts were solved.
    errors : tuple of float
        The relative error after each iteration of the best start, then after each
        sweep of refinement.
    n_iter : int
        The length of `errors`.
    converged : bool
        Whether the stopping rule was met.
    stop_reason : {"tol", "n_iter_max", "callback"}
        What ended the fit.
    seconds : dict
        Time per stage.
    cancellation : float
        A measure of degeneracy, ``Σ‖component‖² / ‖model‖²``: 1 for orthogonal
        components, and large when components diverge and cancel each other.
    loss : str
        What the fit minimized, as `randomized_parafac` names it.
    deviance : float or None
        Of a Poisson, negative binomial, gamma or Bernoulli fit, over observed entries.
        For Poisson it is ``2 Σ (x log(x / x̂) − x + x̂)``.
    outlier_share : float or None
        Of a robust fit: the fraction of observed entries that it classed as outliers.
    n_starts : int
        The number of starts that were tried.
    factors_converged : bool
        Whether the factors had stopped moving, and not only the error. False in models
        that earlier releases saved, which did not check.
    dispersion : float or None
        Of a negative binomial fit, α in the variance ``μ + αμ²``. Of a gamma fit, the
        squared coefficient of variation.
    explained_variance : float
        ``1 − relative_error²``. The data's mean is not taken out first.

    Examples
    --------
    >>> from tensorly_rcp import datasets, randomized_parafac
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> report = randomized_parafac(tensor, 3, random_state=0).report
    >>> round(report.explained_variance, 2), report.converged
    (0.99, True)
    """

    relative_error: float
    compression_error: float
    core_shape: tuple[int, ...]
    errors: tuple[float, ...]
    n_iter: int
    converged: bool
    stop_reason: str
    seconds: dict[str, float]
    cancellation: float = math.nan
    # Defaults on the class also serve older pickles.
    loss: str = "squared"
    deviance: float | None = None
    outlier_share: float | None = None
    n_starts: int = 1
    factors_converged: bool = False
    dispersion: float | None = None
    #: For each mode with slices that had no observed entry: the mode, its length, and
    #: the indices of those slices. `replace` copies an InitVar, and `asdict` omits it.
    _empty_slices: InitVar[EmptySlices] = ()

    def __post_init__(self, _empty_slices: EmptySlices) -> None:
        # A file gives lists.
        empty = tuple((mode, n, tuple(rows)) for mode, n, rows in _empty_slices)
        object.__setattr__(self, "_empty_slices", empty)

    @property
    def explained_variance(self) -> float:
        """``1 − relative_error²``: the fraction of the sum of squares explained."""
        return 1 - self.relative_error * self.relative_error

    @summary.or_else(repr)
    def __str__(self) -> str:
        return summary.of_report(self)


class RandomizedCPTensor(CPTensor):
    """TensorLy's `CPTensor`, with a `report` on the fit that made it.

    `print` gives the percent explained, the convergence, each component's fraction of
    the components' summed squared norms, and any degeneracy.

    Its methods run on the factors' own backend, whichever one is active. A model of
    an xarray tensor remembers that tensor's dimension names and coordinates, and
    takes a name wherever it takes a mode.

    Examples
    --------
    >>> from tensorly_rcp import datasets, randomized_parafac
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> cp = randomized_parafac(tensor, 3, random_state=0)
    >>> weights, factors = cp
    >>> factors[0].shape, cp.to_tensor().shape
    ((24, 3), (24, 20, 18))
    """

    # A default on the class also serves pickles from before there were labels.
    _labels: Labels | None = None

    def __init__(self, cp_tensor: Any, report: Report) -> None:
        with _backend_of(cp_tensor[1][0]):
            super().__init__(cp_tensor)
        self.report = report
        self._complete_report()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._complete_report()

    @summary.or_else(repr)
    def __str__(self) -> str:
        return summary.of_model(self)

    def _complete_report(self) -> None:
        """Files and pickles of the first release lack the cancellation."""
        if isinstance(self.report, Report) and math.isnan(self.report.cancellation):
            value = cancellation(self.weights, self.factors)
            self.report = replace(self.report, cancellation=value)

    def to_tensor(self) -> Array:
        """The full tensor. That of a NumPy model is on the active backend."""
        with use(backend_for(self.factors[0])):
            return tl.cp_to_tensor(
                (adopt(self.weights), list(map(adopt, self.factors)))
            )

    def to_vec(self) -> Array:
        """The full tensor as a vector."""
        with _backend_of(self.factors[0]):
            return super().to_vec()

    def to_unfolded(self, mode: int | str) -> Array:
        """The full tensor, unfolded along `mode`."""
        index = resolved(mode, "mode", labels_of(self))
        with _backend_of(self.factors[0]):
            return super().to_unfolded(range(len(self.factors))[index])

    def norm(self) -> Array:
        """The Frobenius norm of the full tensor, which is not formed."""
        with _backend_of(self.factors[0]):
            return super().norm()

    def cp_copy(self) -> Self:
        """A copy with its own arrays, and the same report and labels."""
        model = copy.copy(self)
        with _backend_of(self.factors[0]):
            model.weights, model.factors = super().cp_copy()
        return model

    def normalize(self, inplace: bool = True) -> Self:
        """Move the columns' norms into the weights, of this model or of a copy."""
        model = self if inplace else copy.copy(self)
        with _backend_of(self.factors[0]):
            model.weights, model.factors = tl.cp_normalize(self)
        return model

    def flip_signs(self, mode: int | str) -> Self:
        """A copy in which `mode` takes the signs, and other columns have positive sums.

        The full tensor, the report and the labels stay the same. A column that sums to
        zero, as in a centred mode, keeps its sign. Complex columns get real sums.

        Parameters
        ----------
        mode : int or str
            The mode that takes the signs, usually that of the samples.

        Returns
        -------
        RandomizedCPTensor

        Examples
        --------
        >>> from tensorly_rcp import randomized_parafac
        >>> cp = randomized_parafac([[-1, -2], [-3, -6]], 1).flip_signs(0)
        >>> [bool(factor.sum() > 0) for factor in cp.factors]
        [False, True]
        """
        index = mode_index(mode, "mode", labels_of(self), len(self.factors))
        signs = flips([to_host(factor) for factor in self.factors], index)
        model = self.cp_copy()
        with _backend_of(self.factors[0]):
            model.factors = [
                factor * adopt(sign.astype(to_host(factor[:1]).dtype), factor)
                for factor, sign in zip(model.factors, signs)
            ]
        return model

    def scale_to(self, mode: int | str, norm: str = "l2") -> Self:
        """A copy with all of its scale in `mode`, and weights of 1.

        The full tensor, the report and the labels stay the same.

        Parameters
        ----------
        mode : int or str
            The mode that takes the scale, usually that of the samples.
        norm : {"l2", "max"}, default "l2"
            Each column of the other modes gets a Euclidean norm of 1, or is divided by
            its entry of largest magnitude. With "max", the factor of `mode` holds each
            component's peak in each slice, which in fluorescence is called Fmax.

        Returns
        -------
        RandomizedCPTensor

        Examples
        --------
        >>> from tensorly_rcp import randomized_parafac
        >>> cp = randomized_parafac([[1, 2], [3, 6]], 1).scale_to(0, "max")
        >>> [factor[:, 0].round(6).tolist() for factor in cp.factors]
        [[2.0, 6.0], [0.5, 1.0]]
        """
        index = mode_index(mode, "mode", labels_of(self), len(self.factors))
        if not isinstance(norm, str) or norm not in ("l2", "max"):
            raise ValueError(f'norm is {norm!r}; choose one of "l2", "max".')
        factors = scaled_to(self.weights, self.factors, index, norm)
        model = copy.copy(self)
        with _backend_of(self.factors[0]), np.errstate(over="ignore"):
            model.weights = self.weights * 0 + 1
            model.factors = [
                cast(adopt(new.astype(to_host(old[:1]).dtype), old), dtype_name(old))
                for new, old in zip(factors, self.factors)
            ]
        require_representable(model.factors, "The model's scale")
        return model

    def mode_dot(
        self,
        matrix_or_vector: Array,
        mode: int | str,
        keep_dim: bool = False,
        copy: bool = True,
    ) -> CPTensor:
        """The product along `mode` with a matrix or a vector of any backend."""
        like, labels = self.factors[0], labels_of(self)
        index = resolved(mode, "mode", labels)
        with _backend_of(like):
            operand = _to_backend_of(matrix_or_vector, like)
            product = super().mode_dot(operand, index, keep_dim, copy)
        if product is self:
            self._labels = without_coordinate(labels, index, len(self.factors))
            if isinstance(self.report, Report):
                self.report = replace(self.report, _empty_slices=())
        return product

    def entries(self, indices: tuple[Any, ...]) -> Array:
        """The model at some positions: ``cp.to_tensor()[indices]`` in little memory.

        Parameters
        ----------
        indices : tuple of int or array of int
            One item per mode. As in NumPy, they are broadcast against each other, and
            negative ones count from the end.

        Returns
        -------
        array
            Of the broadcast shape, on the model's own backend.

        Examples
        --------
        >>> from tensorly_rcp import randomized_parafac
        >>> cp = randomized_parafac([[1, 2], [3, 6]], 1)
        >>> cp.entries(([0, 1], -1)).round(6)
        array([2., 6.])
        """
        with _backend_of(self.factors[0]):
            return evaluate(self.weights, self.factors, indices)

    def to_xarray(self) -> "Dataset":
        """The model as an xarray Dataset of NumPy arrays.

        Returns
        -------
        xarray.Dataset
            ``weights`` along ``component``, and ``factor_0``, ``factor_1``, … along
            their mode and ``component``. The modes have the names and coordinates of
            the fitted tensor, or else are called ``mode_0``, ``mode_1``, ….
            A mode with slices that had no observed entry has a Boolean coordinate, such
            as ``observed_0``, which is False where the loadings are not estimates.

        Examples
        --------
        >>> import xarray as xr
        >>> from tensorly_rcp import randomized_parafac
        >>> data = xr.DataArray([[1, 2], [3, 6]], {"site": ["a", "b"], "day": [1, 2]})
        >>> randomized_parafac(data, 1).to_xarray().factor_0.sel(site="b").dims
        ('component',)
        """
        factors = [to_host(factor) for factor in self.factors]
        observed = observed_rows(self)
        return to_dataset(to_host(self.weights), factors, labels_of(self), observed)


class RandomizedParafac2Tensor(Parafac2Tensor):
    """TensorLy's `Parafac2Tensor`, with a `report` on the fit that made it.

    It unpacks as ``weights, (A, H, C), projections``. Slice k is modelled as
    ``projections[k] @ H @ diag(weights * A[k]) @ C.T``. It prints as a CP model does,
    and its methods run on the factors' own backend.

    Examples
    --------
    >>> from tensorly_rcp import randomized_parafac2
    >>> model = randomized_parafac2([[[1, 2]], [[3, 6], [2, 4]]], 1, random_state=0)
    >>> model.shape, model.to_tensor()[1].round(6).tolist()
    (((1, 2), (2, 2)), [[3.0, 6.0], [2.0, 4.0]])
    """

    _labels: Labels | None = None

    def __init__(self, parafac2_tensor: Any, report: Report) -> None:
        with _backend_of(parafac2_tensor[1][0]):
            super().__init__(parafac2_tensor)
        self.report = report

    @summary.or_else(repr)
    def __str__(self) -> str:
        return summary.of_parafac2(self)

    def to_tensor(self) -> Array:
        """All slices in one array. The shorter ones are padded with rows of zeros."""
        with _backend_of(self.factors[0]):
            return super().to_tensor()

    def to_vec(self) -> Array:
        """That array as a vector."""
        with _backend_of(self.factors[0]):
            return super().to_vec()

    def to_unfolded(self, mode: int) -> Array:
        """That array, unfolded along `mode`."""
        with _backend_of(self.factors[0]):
            return super().to_unfolded(mode)


def labelled(cp: Model, labels: Iterable[Sequence[Any]] | None) -> Model:
    """Give `cp` one (name, values, attrs) per mode, or none, and return it."""
    cp._labels = copied(labels)
    return cp


def empty_slices(report: Any) -> EmptySlices:
    return getattr(report, "_empty_slices", ())


def observed_rows(cp: Any) -> list[np.ndarray]:
    """Per mode of any CP tensor, False for each row whose slice was unobserved."""
    observed = [np.ones(len(factor), bool) for factor in cp[1]]
    for mode, length, rows in empty_slices(getattr(cp, "report", None)):
        # A `CPTensor` is mutable, so this factor may since have been replaced.
        if mode < len(observed) and len(observed[mode]) == length:
            observed[mode][list(rows)] = False
    return observed


def _backend_of(array: Array) -> AbstractContextManager[None]:
    return use(native_backend(array) or "numpy")


def _to_backend_of(operand: Any, like: Array) -> Array:
    """Bring another backend's array to that of `like`, in a type that it accepts."""
    if native_backend(operand) == native_backend(like):
        return moved(operand, like)
    operand = adopt(operand, like)
    return operand if is_complex(operand) else cast(operand, dtype_name(like))


@dataclass(frozen=True, eq=False, repr=False)
class CompressedTensor:
    """A Tucker approximation with orthonormal bases, as `compress` returns it.

    Attributes
    ----------
    core : array
    bases : list of array or None
        Per mode, a matrix of shape (length, core length); None for a mode left alone.
    shape : tuple of int
        The shape of the original tensor.
    error : float
        The relative truncation error, ``‖X − X̂‖ / ‖X‖`` for the approximation X̂.

    Examples
    --------
    >>> from tensorly_rcp import compress, datasets
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> small = compress(tensor, 3, n_oversamples=2, random_state=0)
    >>> small.core.shape, small.bases[0].shape, small.to_tensor().shape
    ((5, 5, 5), (24, 5), (24, 20, 18))
    """

    core: Array
    bases: list[Array | None]
    shape: tuple[int, ...]
    error: float

    def to_tensor(self) -> Array:
        """The approximation at full size."""
        with use(backend_for(self.core)):
            bases = [None if basis is None else adopt(basis) for basis in self.bases]
            return Dense.of(tl.copy(adopt(self.core))).multiply_all(bases).tensor()

    def append(self, slices: Any, mode: int) -> "CompressedTensor":
        """The compression of this tensor with further slices after it.

        The old data is not needed. A model of it can be the `init` of a fit of the
        result, and gets its new rows by projection.

        Parameters
        ----------
        slices : array-like
            Of any kind that `compress` takes, and of this shape in every other mode.
        mode : int
            The mode that grows.

        Returns
        -------
        CompressedTensor
            Its core has the same shape, except that a `mode` which was left alone grows
            until it is as long as the longest compressed one. Its `error` is an
            estimate, which takes the successive truncations to be orthogonal.

        Examples
        --------
        >>> from tensorly_rcp import compress, datasets, randomized_parafac
        >>> tensor, _ = datasets.low_rank((24, 20, 50), 3, random_state=0)
        >>> small = compress(tensor[:, :, :30], 3, random_state=0)
        >>> cp = randomized_parafac(small, 3, random_state=0)
        >>> small = small.append(tensor[:, :, 30:], 2)
        >>> cp = randomized_parafac(small, 3, init=cp, n_iter_max=10)
        >>> small.core.shape, cp.shape, cp.report.relative_error < 1e-10
        ((13, 13, 13), (24, 20, 50), True)
        """
        # Compression builds on this module, so it cannot be imported at the top.
        from .compression import _append

        return _append(self, slices, mode)

    def to_tucker(self) -> TuckerTensor:
        """The same approximation, with an identity factor for each mode left alone."""
        with use(backend_for(self.core)):
            core = adopt(self.core)
            factors = [
                np.eye(length, dtype=dtype_name(core)) if basis is None else basis
                for basis, length in zip(self.bases, self.shape)
            ]
            return TuckerTensor((core, [adopt(factor, core) for factor in factors]))

    @summary.or_else(object.__repr__)
    def __repr__(self) -> str:
        return (
            f"CompressedTensor(shape={self.shape}, "
            f"core_shape={tuple(self.core.shape)}, error={self.error:.3g})"
        )


def require_representable(arrays: list[Array], what: str) -> None:
    if not all(np.isfinite(to_host(array)).all() for array in arrays):
        raise ValueError(
            f"{what} cannot be represented in {dtype_name(arrays[0])}; divide tensor "
            "by a constant, or convert it to double precision."
        )


@hides_private_fields
@dataclass(frozen=True, eq=False, repr=False)
class SliceDiagnostics:
    """The result of `slice_diagnostics`. It prints the slices beyond its limits.

    Attributes
    ----------
    residual : numpy.ndarray
        Each slice's root mean square of data minus model, over its observed entries
        and weighted as the mask is. A slice with none has NaN, and gives a warning.
    leverage : numpy.ndarray
        The diagonal of ``A (Aᴴ A)⁺ Aᴴ`` for the mode's factor ``A``. Each is between 0
        and 1, and they sum to the rank of ``A``. Vanished components are left out. A
        new sample with the scores ``s`` has ``s (Aᴴ A)⁺ sᴴ``, which may exceed 1.
    residual_limit, leverage_limit : float
        A slice beyond either is an outlier. If the fitted samples are all alike, the
        chance that any of them is one is about 5%. For new samples, the residual's
        limit is twice the fit's residual. Pickles of earlier releases have infinity.

    Examples
    --------
    >>> from tensorly_rcp import datasets, randomized_parafac, slice_diagnostics
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> cp = randomized_parafac(tensor, 3, random_state=0)
    >>> tensor[7] += 1
    >>> slices = slice_diagnostics(cp, tensor, 0)
    >>> int(slices.residual.argmax()), round(slices.leverage.sum())
    (7, 3)
    """

    residual: np.ndarray
    leverage: np.ndarray
    _label: Label = Label("one mode", None, {})  # noqa: RUF009
    # Defaults on the class also serve older pickles.
    residual_limit: float = math.inf
    leverage_limit: float = math.inf

    @summary.or_else(object.__repr__)
    def __repr__(self) -> str:
        return summary.of_slices(self)


@dataclass(frozen=True, eq=False, repr=False)
class SplitHalf:
    """The result of `split_half`. It prints as a table.

    Attributes
    ----------
    congruence : numpy.ndarray of shape (n_splits, rank)
        Tucker's congruence: the product, over all modes but `mode`, of the absolute
        cosines between the two halves' loadings. Slices that are unobserved in either
        half are left out. It is 0 for a component that has vanished from either.
    models : list of pairs of RandomizedCPTensor
        The halves' models for each split, with their components in `model`'s order.
    samples : list of pairs of numpy.ndarray
        The indices along `mode` that each of them was fitted to.
    model : RandomizedCPTensor
        The model of all samples, as `randomized_parafac` gives it.
    mode : int
        The mode that was split.

    Examples
    --------
    >>> from tensorly_rcp import datasets, split_half
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> halves = split_half(tensor, 3, mode=0, random_state=0)
    >>> bool(halves.congruence.min() > 0.95), [len(half) for half in halves.samples[0]]
    (True, [12, 12])
    """

    congruence: np.ndarray
    models: list[tuple[RandomizedCPTensor, RandomizedCPTensor]]
    samples: list[tuple[np.ndarray, np.ndarray]]
    model: RandomizedCPTensor
    mode: int

    @summary.or_else(object.__repr__)
    def __repr__(self) -> str:
        labels = labels_of(self.model) or unnamed(len(self.model.factors))
        return summary.of_halves(
            self.congruence, vanished(self.model), labels[self.mode]
        )


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`. It prints a summary, which names unstable components.

    Attributes
    ----------
    model : RandomizedCPTensor
        The model of all samples, as `randomized_parafac` gives it.
    standard_errors : list of numpy.ndarray or None
        Per mode, an array with the shape and the scale of that factor of `model`, or
        None for `mode`. It is NaN for a vanished component and for an unobserved slice.
    congruence : numpy.ndarray of shape (n_resamples, rank)
        Tucker's congruence of each resample's components with those of `model`, over
        all modes but `mode`. It is 0 where either has vanished.
    mode : int
        The mode that was resampled.

    Examples
    --------
    >>> from tensorly_rcp import bootstrap, datasets
    >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
    >>> result = bootstrap(tensor, 3, random_state=0)
    >>> result.standard_errors[0], result.congruence.shape
    (None, (100, 3))
    """

    model: RandomizedCPTensor
    standard_errors: list[np.ndarray | None]
    congruence: np.ndarray
    mode: int

    def interval(
        self, mode: int | str, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """A confidence interval for each loading of one mode, taken alone.

        It is the loading plus and minus its standard error times a quantile of
        Student's t, which allows for the numbers of samples and of resamples. So it may
        reach below zero even under a non-negative constraint.

        Parameters
        ----------
        mode : int or str
            Any mode but the one that was resampled.
        level : float, default 0.95
            The probability that an interval covers its true loading.

        Returns
        -------
        lower, upper : numpy.ndarray
            With the factor's shape and scale. For a complex factor they are about its
            real part, and wider than they need be.

        Examples
        --------
        >>> from tensorly_rcp import bootstrap, datasets
        >>> tensor, _ = datasets.low_rank((24, 20, 18), 3, noise=0.1, random_state=0)
        >>> lower, upper = bootstrap(tensor, 3, random_state=0).interval(1)
        >>> lower.shape, bool((lower < upper).all())
        ((20, 3), True)
        """
        index = mode_index(mode, "mode", labels_of(self.model), len(self.model.factors))
        if (errors := self.standard_errors[index]) is None:
            raise ValueError(
                f"mode is {mode!r}, which was resampled and so has no intervals; give "
                "another mode."
            )
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(f"level is {level!r}; give a fraction, such as 0.95.")
        count = int(observed_rows(self.model)[self.mode].sum())
        freedom = 1 / (1 / (count - 1) + 1 / (len(self.congruence) - 1))
        # Resampling measures a variance that is divided by the count, not by one less.
        reach = (
            stdtrit(freedom, (1 + level) / 2) * (count / (count - 1)) ** 0.5 * errors
        )
        loadings = to_host(self.model.factors[index]).real
        return loadings - reach, loadings + reach

    @summary.or_else(object.__repr__)
    def __repr__(self) -> str:
        return summary.of_bootstrap(self)
