"""The options of a PARAFAC2 fit, checked once against the slices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._compress.sketches import SKETCHES
from .._input.arguments import checks as check
from .._input.arguments.keywords import check_names, translate
from .._linalg import Factors
from .._model.modes import without_names
from .inputs import Input

_OVERSAMPLES, _POWER_ITERATIONS = 10, 1
# The further keywords of TensorLy's `parafac2`.
_TENSORLYS = ("nn_modes", "svd", "linesearch")


@dataclass(frozen=True)
class Options:
    """As in `randomized_parafac2`, with None for "auto"."""

    rank: int
    #: The number of columns that compression leaves.
    width: int
    n_power_iter: int
    sketch: str
    #: The kind of the first start, or the caller's factors with the weights in A.
    init: str | Factors
    n_starts: int | None
    n_iter_max: int
    n_iter_parafac: int
    tol: float | None
    n_refine: int | None
    non_negative: tuple[int, ...]
    stabilize: bool
    normalize_factors: bool
    verbose: bool
    rng: np.random.Generator


def check_options(
    slices: Input, rank: Any, ours: Mapping[str, Any], others: Mapping[str, Any]
) -> Options:
    """`ours` has the keywords in the signature, and `others` any that were added."""
    check_names(others, ours)
    for name in others.keys() - _TENSORLYS:
        raise TypeError(f"{name} is not an option of PARAFAC2; remove it.")
    given = translate({**ours, **others}, ours)
    rank, columns = check.count(rank, "rank", 1), slices.shapes[0][1]
    if rank > columns:
        raise ValueError(
            f"rank is {rank}, but the slices have {columns} column(s); give at most "
            "that many."
        )

    def count(name: str, auto: Any, least: int = 0, most: float = np.inf) -> Any:
        value = check.count_or_auto(given[name], name, least, most)
        return auto if value is None else value

    tol = 0 if given["tol"] is None else given["tol"]
    return Options(
        rank=rank,
        width=min(rank + count("n_oversamples", _OVERSAMPLES), columns),
        n_power_iter=count("n_power_iter", _POWER_ITERATIONS),
        sketch=check.choice(given["sketch"], "sketch", SKETCHES),
        init=_init(given["init"], slices, rank),
        n_starts=count("n_starts", None, 1, check.MOST_FITS),
        n_iter_max=check.count(given["n_iter_max"], "n_iter_max"),
        n_iter_parafac=check.count(given["n_iter_parafac"], "n_iter_parafac", 1),
        tol=None if check.is_auto(tol) else check.amount(tol, "tol"),
        n_refine=count("n_refine", None),
        non_negative=_non_negative(given["non_negative"], slices, others),
        stabilize=check.flag(given["stabilize"], "stabilize"),
        normalize_factors=check.flag(given["normalize_factors"], "normalize_factors"),
        verbose=check.flag(given["verbose"], "verbose"),
        rng=check.generator(given["random_state"]),
    )


def _non_negative(value: Any, slices: Input, others: Mapping) -> tuple[int, ...]:
    name = "nn_modes" if "nn_modes" in others else "non_negative"
    modes = check.flagged_modes(without_names(value, name, slices.labels), name, 3)
    if 1 in modes:
        raise ValueError(
            f"{name} includes mode 1, but the profiles cannot be held non-negative in "
            "this form of PARAFAC2: they are products Pₖ H, and the orthonormal Pₖ has "
            f"entries of both signs whatever H is. Give {name}=[0, 2] for the scores "
            "and the loadings."
        )
    return modes


def _init(init: Any, slices: Input, rank: int) -> str | Factors:
    if isinstance(init, str):
        return check.choice(init, "init", ("auto", "svd", "random"))
    if isinstance(init, Parafac2Tensor | tuple | list) and len(init) == 3:
        weights, factors, _ = check.parafac2_model(init, "init")
    else:
        weights, factors = check.model(init, "init")
    shapes = [factor.shape for factor in factors]
    outer = [(len(slices.shapes), rank), (slices.shapes[0][1], rank)]
    if shapes[::2] != outer or len(shapes) != 3 or shapes[1][0] < rank:
        raise ValueError(
            f"init has factors of shapes {shapes}; slices and rank need {outer[0]}, at "
            f"least {(rank, rank)}, and {outer[1]}."
        )
    check.same_field([weights, *factors], "init", slices.dtype)
    a, h, c = factors
    # The profiles of a CP model are an orthonormal matrix times this H.
    h = np.linalg.qr(h)[1] if len(h) > rank else h
    return in_unit_norms(weights, [a, h, c])[0]


def in_unit_norms(
    weights: np.ndarray, matrices: list[np.ndarray]
) -> tuple[Factors, np.ndarray]:
    """A model's factors with unit vectors in H and C, and what A was multiplied by."""
    a, h, c = (matrix.T.astype(float) for matrix in matrices)
    norms = [np.hypot.reduce(abs(factor), axis=1, keepdims=True) for factor in (h, c)]
    h, c = (factor / np.where(n > 0, n, 1) for factor, n in zip((h, c), norms))
    sizes = weights[:, None] * norms[0] * norms[1]
    return [a * sizes, h, c], sizes[:, 0]
