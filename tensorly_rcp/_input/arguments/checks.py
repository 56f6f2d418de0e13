"""Checks on single arguments. Each error names the argument and the remedy."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from ..._backend import to_host
from ..._model.modes import mode_index
from ..conversion import working_dtype

#: The most starts, splits or ranks in one call. Each takes a fit, so more can only be a
#: mistake, and merely listing them could use up the memory.
MOST_FITS = 100_000


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_sequence(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    return isinstance(value, Sequence | set | frozenset) and not isinstance(value, str)


def count(value: Any, name: str, least: int = 0, most: float = math.inf) -> int:
    message = f"{name} is {value!r}; give an integer of at least {least}."
    if not _is_integer(value):
        raise TypeError(message)
    if value < least:
        raise ValueError(message)
    if value > most:
        raise ValueError(f"{name} is {value!r}; give at most {most:,}.")
    return int(value)


def count_or_auto(
    value: Any, name: str, least: int = 0, most: float = math.inf
) -> int | None:
    """A count, or None for "auto"."""
    if isinstance(value, str) and not is_auto(value):
        raise ValueError(f'{name} is {value!r}; give an integer or "auto".')
    return None if is_auto(value) else count(value, name, least, most)


def amount(value: Any, name: str) -> float:
    return _below(math.inf, value, name, "a finite number of at least 0")


def fraction(value: Any, name: str) -> float:
    return _below(1, value, name, "a fraction between 0 and 1, such as 0.1")


def _below(limit: float, value: Any, name: str, wanted: str) -> float:
    message = f"{name} is {value!r}; give {wanted}."
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(message)
    if not 0 <= float(value) < limit:
        raise ValueError(message)
    return float(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"{name} is {value!r}; give True or False.")
    return bool(value)


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(f'"{option}"' for option in allowed)
        raise ValueError(f"{name} is {value!r}; choose one of {listed}.")
    return value


def shape(value: Any) -> tuple[int, ...]:
    if not _is_sequence(value) or len(value) < 2:
        raise ValueError(f"shape is {value!r}; give the lengths of two or more modes.")
    return tuple(count(length, "each length in shape", 1) for length in value)


def rank(value: Any, shape: Sequence[int], name: str = "rank") -> int:
    """A number of components, from TensorLy's three ways of giving one."""
    if _is_integer(value):
        return count(value, name, 1)
    message = (
        f"{name} is {value!r}; give a positive integer, a fraction in (0, 1] of the "
        'tensor\'s number of entries, or "same".'
    )
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise TypeError(message)
    if value != "same" and (isinstance(value, str) or not 0 < float(value) <= 1):
        raise ValueError(message)
    # TensorLy's rule, but its count of the entries overflows beyond 2⁶³.
    ratio = 1.0 if value == "same" else float(value)
    return max(round(math.prod(shape) * ratio / sum(shape)), 1)


def modes(value: Any, name: str, order: int) -> tuple[int, ...]:
    if not _is_sequence(value):
        raise TypeError(f"{name} is {value!r}; give a list of modes, such as [0, 1].")
    checked = sorted(mode_index(item, name, None, order) for item in value)
    if len(set(checked)) < len(checked):
        raise ValueError(f"{name} is {value!r}; list each mode once.")
    return tuple(checked)


def flagged_modes(value: Any, name: str, order: int) -> tuple[int, ...]:
    """A list of modes, or True for all of them and False or None for none."""
    if value is None or isinstance(value, bool | np.bool_):
        value = range(order if value else 0)
    return modes(value, name, order)


def oversamples(value: Any, order: int) -> tuple[int, ...] | None:
    """One oversampling per mode, or None for "auto"."""
    if not _is_sequence(value):
        single = count_or_auto(value, "n_oversamples")
        return None if single is None else (single,) * order
    if len(value) != order:
        raise ValueError(
            f"n_oversamples has {len(value)} entries; give one integer, or one for "
            f"each of the {order} modes."
        )
    return tuple(count(item, "n_oversamples") for item in value)


def generator(random_state: Any) -> np.random.Generator:
    """A private generator. NumPy's global one is never used."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        if not _is_integer(random_state):
            raise TypeError(
                f"random_state is {random_state!r}; give an integer, a RandomState, "
                "a Generator or None."
            )
        count(random_state, "random_state")
    # Reseeding makes our draws independent of data that was made with the same seed.
    seeds = np.random.default_rng(random_state).integers(2**31, size=4)
    return np.random.default_rng(seeds)


def model(value: Any, name: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """The weights and factors of a CP tensor as NumPy arrays, not to be modified."""
    if isinstance(value, Parafac2Tensor):
        raise TypeError(
            f"{name} is a PARAFAC2 model, but this takes only a CP model. PARAFAC2 "
            "works with project, plot.components, plot.convergence and save_cp."
        )
    try:
        weights, factors = value
        # TensorLy lets a rank-one model have vectors for factors.
        factors = [f[:, None] if f.ndim == 1 else f for f in map(to_host, factors)]
        columns = factors[0].shape[1]
        weights = (
            np.ones(columns, factors[0].dtype) if weights is None else to_host(weights)
        )
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"{name} must be a CPTensor or a pair (weights, list of factor matrices)."
        ) from error
    shapes = [factor.shape for factor in factors]
    if weights.shape != (columns,) or any(s[1:] != (columns,) for s in shapes):
        raise ValueError(
            f"{name} has weights of shape {weights.shape} and factors of shapes "
            f"{shapes}; each needs one column per component."
        )
    for part in (weights, *factors):
        working_dtype(part, name)
        if not np.isfinite(part).all():
            raise ValueError(f"{name} holds NaN or infinity; give a finite model.")
    return weights, factors


def parafac2_model(
    value: Any, name: str
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """As `model`, with the projections as well."""
    *cp, projections = value
    weights, factors = model(cp, name)
    projections, rank = list(map(to_host, projections)), len(weights)
    lengths = [len(factor) for factor in factors]
    if len(factors) != 3 or lengths[:2] != [len(projections), rank]:
        raise ValueError(
            f"{name} has factors of lengths {lengths}; PARAFAC2 needs three, the first "
            f"with a row for each of the {len(projections)} projections, and the "
            f"second with {rank}."
        )
    for index, part in enumerate(projections):
        if part.shape[1:] != (rank,) or not np.isfinite(part).all():
            raise ValueError(
                f"{name}'s projection {index} must be finite, with {rank} columns."
            )
    if any(map(np.iscomplexobj, (weights, *factors, *projections))):
        raise TypeError(f"{name} is complex; PARAFAC2 needs a real model.")
    return weights, factors, projections


def real_data(non_negative: object, dtype: str) -> None:
    if non_negative and dtype.startswith("complex"):
        raise ValueError("non_negative needs real data, but tensor is complex.")


def same_field(parts: Sequence[np.ndarray], name: str, dtype: str) -> None:
    """Refuse a complex model for real data."""
    if not dtype.startswith("complex") and any(np.iscomplexobj(p) for p in parts):
        raise TypeError(f"{name} is complex but tensor is real; make tensor complex.")
