"""`randomized_parafac` as an estimator."""

import inspect
from dataclasses import dataclass
from typing import Any, Self

from ._fit.options import Keywords
from .decomposition import randomized_parafac
from .result import RandomizedCPTensor


@dataclass(eq=False, repr=False)
class RandomizedParafac(Keywords):
    """Randomized CP in the style of TensorLy's `CP`; scikit-learn can clone it.

    Parameters
    ----------
    rank : int, float or "same"
        The number of components.
    **options
        Every keyword of `randomized_parafac` except `return_errors`, with the same
        defaults. They are checked when fitting.

    Attributes
    ----------
    decomposition_ : RandomizedCPTensor
        The fitted model.
    errors_ : list of float
        The relative error after each iteration.

    Examples
    --------
    >>> from tensorly_rcp import RandomizedParafac, datasets
    >>> tensor, _ = datasets.low_rank((30, 25, 20), 3, random_state=0)
    >>> RandomizedParafac(3, random_state=0).fit(tensor).decomposition_.rank
    3
    """

    rank: int | float | str

    def fit_transform(self, tensor: Any, y: None = None) -> RandomizedCPTensor:
        """Decompose `tensor` and return the model. `y` is ignored."""
        self.decomposition_, self.errors_ = randomized_parafac(
            tensor, **self.get_params(), return_errors=True
        )
        return self.decomposition_

    def fit(self, tensor: Any, y: None = None) -> Self:
        """Decompose `tensor` and return this estimator. `y` is ignored."""
        self.fit_transform(tensor)
        return self

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        names = inspect.signature(RandomizedParafac).parameters
        return {name: getattr(self, name) for name in names}

    def set_params(self, **params: Any) -> Self:
        """Change arguments of the constructor, and return this estimator."""
        known = self.get_params()
        if unknown := sorted(params.keys() - known.keys()):
            raise ValueError(
                f"{unknown} are not parameters; choose from {list(known)}."
            )
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        return f"RandomizedParafac(rank={self.rank!r}, method={self.method!r})"
