"""`randomized_parafac` as an estimator, in TensorLy's style and in scikit-learn's.

Both follow scikit-learn's protocol without inheriting from it, so it stays optional.
"""

import importlib
import inspect
import sys
from collections.abc import Collection
from dataclasses import InitVar, dataclass, fields, make_dataclass
from typing import Any, ClassVar, Self

import numpy as np
import tensorly as tl

from . import _backend
from ._fit import with_indices
from ._fit.constraints import check_per_sample
from ._input.arguments import checks as check
from ._input.arguments import keywords
from ._input.containers import open_container
from ._input.masks import not_nan
from ._solvers.constraints import TABLE
from .decomposition import KEYWORDS, randomized_parafac, read_keywords
from .projection import penalized_scores
from .result import RandomizedCPTensor

_SIGNATURE = inspect.signature(randomized_parafac).parameters
# These keywords are not fields, since a subclass written for an earlier release may use
# their names for its own attributes or methods. Every new keyword belongs here.
_LATER = {"loss", "sparsity", "denoise", *TABLE} - {"non_negative"}
_FIELDS = "__dataclass_fields__"
_Fields: Any = make_dataclass(
    "_Fields",
    [(n, _SIGNATURE[n].annotation, KEYWORDS[n]) for n in KEYWORDS if n not in _LATER],
    eq=False,
    repr=False,
    kw_only=True,
)


# `dataclasses.replace` hands an InitVar to the constructor, and `fields` leaves it out.
_CARRIED = vars(make_dataclass("_", [("_carried", InitVar, None)]))[_FIELDS]


class _Params(dict[str, Any]):
    """Parameters that give the default of a later keyword without listing it.

    Programs of some releases unpack them beside ``loss=...``, and those of others look
    that keyword up.
    """

    def __missing__(self, name: str) -> Any:
        if name not in _LATER:
            raise KeyError(name)
        return KEYWORDS[name]

    def get(self, name: str, *default: Any) -> Any:  # type: ignore[override]
        return super().get(name, *default or self._default(name))

    def pop(self, name: str, *default: Any) -> Any:  # type: ignore[override]
        return super().pop(name, *default or self._default(name))

    def _default(self, name: str) -> tuple[Any, ...]:
        return (KEYWORDS[name],) if name in _LATER else ()


@dataclass(init=False, eq=False, repr=False)
class _Estimator(_Fields):
    """The parameters: `rank`, those of `_Fields`, and any other keyword given."""

    rank: int | float | str
    _names: ClassVar[tuple[str, ...]] = ("rank", *(f.name for f in fields(_Fields)))
    __signature__: ClassVar[inspect.Signature | None] = None
    #: The other keywords that it holds. Only these are read from attributes, since a
    #: subclass may use the same names otherwise. Pickles store this field's name.
    _theirs = tuple[str, ...]()

    def __init__(self, rank: int | float | str, **options: Any) -> None:
        options = options.pop("_carried", {}) | options
        if options.get("mask") is None:
            # `dataclasses.replace` passes this field even to a class that has no mask.
            options.pop("mask", None)
        self._check_names(options)
        super().__init__()
        self._store(options | {"rank": rank}, self._names)

    def __getattribute__(self, name: str) -> Any:
        if name in _LATER and _is_ours(self):
            return vars(self).get(name, KEYWORDS[name])
        value = super().__getattribute__(name)
        return value | _CARRIED if name == _FIELDS and self._theirs else value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LATER and _is_ours(self):
            self._store({name: value}, ())
        else:
            super().__setattr__(name, value)

    @property
    def _carried(self) -> dict[str, Any]:
        """The keywords that are not fields, which `dataclasses.replace` must copy."""
        return {name: getattr(self, name) for name in self._theirs}

    def _check_names(self, names: Collection[str], known: Collection[str] = ()) -> None:
        keywords.check_names(names, [*self._names, *_LATER, *known])

    def _store(self, params: dict[str, Any], known: Collection[str]) -> None:
        self.__dict__.update(params)
        if new := [n for n in params if n not in (*known, *self._theirs)]:
            self._theirs = (*self._theirs, *new)

    def _fit_params(self) -> dict[str, Any]:
        """The arguments of the fit, without those that a subclass adds."""
        return {name: getattr(self, name) for name in self._names} | self._carried

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, by name.

        `loss`, `sparsity`, `denoise`, the constraints other than `non_negative`, and
        TensorLy's own keywords are listed only once they have been set. Until then,
        ``get_params()["loss"]`` and the like give the default.
        """
        names = (*_constructor_names(type(self)), *self._theirs)
        params = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return _Params(params) if _is_ours(self) else params

    def set_params(self, **params: Any) -> Self:
        """Change arguments of the constructor, and return this estimator."""
        known = self.get_params()
        try:
            self._check_names(params, known)
        except TypeError as error:
            raise ValueError(*error.args) from None
        self._store(params, known)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            input_tags=InputTags(three_d_array=True, sparse=True),
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decomposition_")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rank={self.rank!r}, method={self.method!r})"

    def __init_subclass__(cls, **options: Any) -> None:
        """Let `help` and editors list the keywords that the constructor takes."""
        super().__init_subclass__(**options)
        # Someone else's subclass may have another constructor.
        cls.__signature__ = None
        if cls.__module__ == __name__:
            _, rank, others = inspect.signature(cls.__init__).parameters.values()
            ours = [_SIGNATURE[n] for n in KEYWORDS if n in (*cls._names, *_LATER)]
            cls.__signature__ = inspect.Signature([rank, *ours, others])


def _is_ours(estimator: _Estimator) -> bool:
    """Whether the later keywords are its attributes. A subclass may have other uses."""
    return type(estimator).__module__ == __name__


def _constructor_names(cls: type[_Estimator]) -> list[str]:
    """What a subclass's constructor names, and what its ``**options`` pass on."""
    names: list[str] = []
    for base in cls.__mro__[: cls.__mro__.index(_Estimator)]:
        if constructor := vars(base).get("__init__"):
            _, *own = inspect.signature(constructor).parameters.values()
            names += [parameter.name for parameter in own]
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own):
                return names
            names.pop()
    return [*names, *cls._names]


class RandomizedParafac(_Estimator):
    """Randomized CP in the style of TensorLy's `CP`; scikit-learn can clone it.

    Parameters
    ----------
    rank : int, float or "same"
        The number of components.
    **options
        Any keyword of `randomized_parafac` except `return_errors`, with the same
        defaults. Their values are checked when fitting.

    Attributes
    ----------
    decomposition_ : RandomizedCPTensor
        The fitted model; with `sparsity`, a pair of it and the sparse part.
    errors_ : list of float
        The relative error after each iteration.
    n_features_in_ : int
        The length of mode 1, which is what scikit-learn counts as features.

    Examples
    --------
    >>> from tensorly_rcp import RandomizedParafac, datasets
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, random_state=0)
    >>> RandomizedParafac(3, random_state=0).fit(tensor).decomposition_.rank
    3
    """

    def fit_transform(self, tensor: Any, y: None = None) -> RandomizedCPTensor:
        """Decompose `tensor` and return the model. `y` is ignored."""
        self.decomposition_, self.errors_ = randomized_parafac(
            _as_scikit_learn_reads(tensor), **self._fit_params(), return_errors=True
        )
        fitted = self.decomposition_
        model = fitted if isinstance(fitted, RandomizedCPTensor) else fitted[0]
        self.n_features_in_ = model.shape[1]
        return self.decomposition_

    def fit(self, tensor: Any, y: None = None) -> Self:
        """Decompose `tensor` and return this estimator. `y` is ignored."""
        self.fit_transform(tensor)
        return self


class ParafacScores(_Estimator):
    """A scikit-learn transformer from samples, along mode 0, to their CP scores.

    NaN marks a missing entry, and so does the mask of a masked array.

    Parameters
    ----------
    rank : int, float or "same"
        The number of components, and so of scores per sample.
    **options
        Any keyword of `randomized_parafac` except `mask` and `return_errors`, with the
        same defaults. Their values are checked when fitting.

    Attributes
    ----------
    decomposition_ : RandomizedCPTensor
        The model of the training samples.
    errors_ : list of float
        The relative error after each iteration.
    n_features_in_ : int
        The length of mode 1, which is what scikit-learn counts as features.
    feature_names_in_ : array of str
        The columns of the training samples, if those were a frame with names.

    Examples
    --------
    >>> from tensorly_rcp import ParafacScores, datasets
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, random_state=0)
    >>> scorer = ParafacScores(3, random_state=0).fit(tensor[:20])
    >>> scorer.transform(tensor[20:]).shape
    (10, 3)
    """

    # A mask given as a parameter would not be split with the samples in
    # cross-validation.
    _names = tuple(name for name in _Estimator._names if name != "mask")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose `X` and return this estimator. `y` is ignored."""
        X, params = _as_scikit_learn_reads(X), self._fit_params()
        rank, given = params.pop("rank"), read_keywords([], **params)
        # Scores have no place for a sparse part, so `sparsity` only sets the loss.
        given.mask, given.sparsity = not_nan(X), None
        samples = open_container(X, "X")
        given = with_indices(given, samples.labels)
        check_per_sample(vars(given), samples.shape)
        self.decomposition_, self.errors_ = randomized_parafac(
            X, rank, **vars(given), return_errors=True
        )
        shape = self.decomposition_.shape
        self.n_features_in_, self._columns = shape[1], _column_names(X)
        self._non_negative = 0 in check.flagged_modes(
            given.non_negative, "non_negative", len(shape)
        )
        # l2_reg applied to balanced factors, whose norms may now be in the weights.
        fixed = () if given.fixed_modes is None else given.fixed_modes
        power = 2 / max(len(shape) - len(fixed), 1)
        weights = np.abs(_backend.to_host(self.decomposition_.weights)).astype(float)
        self._penalties = given.l2_reg * weights**power
        return self

    @property
    def feature_names_in_(self) -> np.ndarray:
        if not getattr(self, "_columns", None):
            raise AttributeError("feature_names_in_ needs a fit on named columns.")
        return np.array(self._columns, object)

    def transform(self, X: Any) -> Any:
        """Each sample's scores, of shape (samples, rank), as `project` finds them.

        They have the `loss` of the fit, and with `l2_reg` its penalty.
        """
        X = _as_scikit_learn_reads(X)
        model, mask, columns = self._model(), not_nan(X), _column_names(X)
        if columns and self._columns and columns != self._columns:
            raise ValueError(
                "X has other columns than the training samples had; select those, in "
                "their order."
            )
        shape = open_container(X, "X").shape
        if len(shape) == len(model.shape) and shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input; give samples of shape "
                f"{model.shape[1:]}."
            )
        scores = penalized_scores(
            model,
            X,
            0,
            mask,
            self._non_negative,
            self.max_memory,
            self._penalties,
            model.report.loss,
        )
        return self._as_output(scores, X)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and score the training samples just as new ones will be."""
        return self.fit(X).transform(X)

    def inverse_transform(self, X: Any) -> Any:
        """The samples that the model gives for the scores `X`."""
        weights, (like, *others) = model = self._model()
        scores = _backend.to_host(X)
        if scores.ndim != 2 or scores.shape[1] != model.rank:
            raise ValueError(
                f"X has shape {scores.shape}; give scores of shape (n, {model.rank})."
            )
        dtype = _backend.dtype_name(like)
        check.same_field([scores], "X", dtype)
        with _backend.use(_backend.backend_for(like)):
            parts = [weights, scores.astype(dtype), *others]
            weights, *factors = [_backend.adopt(part, like) for part in parts]
            return tl.cp_to_tensor((weights, factors))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """``parafacscores0``, ``parafacscores1``, …. `input_features` is ignored."""
        prefix, rank = type(self).__name__.lower(), self._model().rank
        return np.array([f"{prefix}{index}" for index in range(rank)], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Have `transform` return a "pandas" or "polars" frame, or the "default"."""
        if transform is not None:
            check.choice(transform, "transform", ("default", "pandas", "polars"))
            # Under this name, scikit-learn's `clone` keeps the setting.
            self._sklearn_output_config = {"transform": transform}
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import TransformerTags

        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(["float64", "float32"])
        tags.input_tags.allow_nan = True
        return tags

    def _model(self) -> RandomizedCPTensor:
        if not self.__sklearn_is_fitted__():
            errors = sys.modules.get("sklearn.exceptions")
            kind = getattr(errors, "NotFittedError", ValueError)
            raise kind(f"This {type(self).__name__} is not fitted; call fit first.")
        return self.decomposition_

    def _as_output(self, scores: Any, samples: Any) -> Any:
        sklearn = sys.modules.get("sklearn")
        default = sklearn.get_config()["transform_output"] if sklearn else "default"
        kind = getattr(self, "_sklearn_output_config", {}).get("transform", default)
        if kind == "default":
            return scores
        columns = dict(zip(self.get_feature_names_out(), _backend.to_host(scores).T))
        library = importlib.import_module(kind)
        frame = library.DataFrame(columns)
        if kind == "pandas" and isinstance(samples, library.DataFrame):
            frame.index = samples.index
        return frame


def _as_scikit_learn_reads(samples: Any) -> Any:
    """Take an array of objects for numbers, and refuse no features in its words."""
    if not isinstance(samples, np.ndarray):
        return samples
    if samples.ndim > 1 and not samples.shape[1]:
        raise ValueError(
            f"The data is empty: it has 0 feature(s) (shape={samples.shape}) while a "
            "minimum of 1 is required. Every mode needs an entry."
        )
    if samples.dtype != object:
        return samples
    try:
        return samples.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The data must hold numbers: {error}.") from None


def _column_names(samples: Any) -> list[str]:
    """A frame's columns, which count as names only if all are text."""
    columns = list(getattr(samples, "columns", ()))
    return columns if all(isinstance(column, str) for column in columns) else []
