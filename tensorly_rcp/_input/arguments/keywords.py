"""The keywords of TensorLy's CP solvers, and what each becomes here."""

import difflib
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..._warnings import warn
from . import checks as check

Given: TypeAlias = dict[str, Any]
#: From a keyword's name and value, and our keywords so far, to changes in those.
Rule: TypeAlias = Callable[[str, Any, Given], Given]


def translate(given: Mapping[str, Any], ours: Collection[str]) -> Given:
    """Express `given` in the keywords `ours` alone, or refuse it."""
    check_names(given, ours)
    translated = {name: value for name, value in given.items() if name in ours}
    for name, rule in _TABLE.items():
        if name in given:
            translated |= rule(name, given[name], translated)
    return translated


def check_names(names: Iterable[str], ours: Collection[str]) -> None:
    """Refuse each name that is neither one of `ours` nor one of TensorLy's."""
    for name in names:
        if name in ours:
            continue
        if _TABLE.get(name) is _sampling:
            _sampling(name, None, {})
        if name not in _TABLE:
            near = difflib.get_close_matches(name.lower(), [*ours, *_TABLE], 1)
            remedy = f"did you mean {near[0]!r}?" if near else "remove it."
            raise TypeError(f"{name!r} is an unexpected keyword argument; {remedy}")


def _ignored(name: str, value: Any, given: Given) -> Given:
    return {}


def _criterion(name: str, value: Any, given: Given) -> Given:
    check.choice(value, name, ("abs_rec_error", "rec_error"))
    return {}


def _orthogonalise(name: str, value: Any, given: Given) -> Given:
    if _is_on(value):
        warn(
            f"{name} only steers TensorLy's solver, and has no effect here: the "
            "factors are not constrained to be orthogonal."
        )
    return {}


def _tolerance(name: str, value: Any, given: Given) -> Given:
    if name != "tol" and not check.is_auto(given.get("tol", "auto")):
        raise ValueError(f"{name} is another name for tol; give only one of them.")
    return {"tol": 0.0 if value is False or value is np.False_ else value}


def _ridge(name: str, value: Any, given: Given) -> Given:
    if isinstance(value, Mapping | list | tuple):
        _only_in("constrained_parafac")(f"{name} per mode", value, given)
    return {name: value if isinstance(value, str) or _is_on(value) else 0.0}


def _flags_per_mode(name: str, value: Any, given: Given) -> Given:
    """``{0: True}`` and ``[True, False, None]`` become the list of modes ``[0]``."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple) and all(map(_is_switch, value)):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {}
    flags = {mode: on for mode, on in value.items() if on is not None}
    return {name: [mode for mode, on in flags.items() if check.flag(on, name)]}


def _nn_modes(name: str, value: Any, given: Given) -> Given:
    # non_negative=True stands for TensorLy's non-negative solver, whose constraint
    # nn_modes restricts to some modes.
    other = given.get("non_negative")
    if not _is_switch(other):
        raise ValueError(f"{name} and non_negative both list modes; give only one.")
    if value is None or isinstance(value, str):
        every = value is not None and check.choice(value, name, ["all"])
        return {"non_negative": bool(every)}
    if not isinstance(value, Iterable):
        raise TypeError(f'{name} is {value!r}; give a set of modes, "all" or None.')
    return {"non_negative": list(dict.fromkeys(value))}


def _sparsity(name: str, value: Any, given: Given) -> Given:
    """`sparsity` selects the robust loss, and how many residuals are returned."""
    if not _is_on(value):
        return {name: None}
    loss = given.get("loss", "squared")
    if loss not in ("squared", "robust"):
        raise ValueError(
            f"{name} makes a fit robust, and does not work with loss={loss!r}; remove "
            "one of them."
        )
    read = check.count if isinstance(value, numbers.Integral) else check.fraction
    return {name: read(value, name), "loss": "robust"}


def _only_in(function: str) -> Rule:
    def refuse_if_on(name: str, value: Any, given: Given) -> Given:
        if _is_on(value):
            raise TypeError(
                f"{name} would change the model, and is not supported; remove it, or "
                f"use tensorly.decomposition.{function}."
            )
        return {}

    return refuse_if_on


def _sampling(name: str, value: Any, given: Given) -> Given:
    raise TypeError(
        f"{name} belongs to tensorly.decomposition.randomised_parafac, a different "
        "algorithm; remove it. Here n_oversamples, n_power_iter and n_refine trade "
        "time for accuracy."
    )


def _is_switch(value: object) -> bool:
    return value is None or isinstance(value, bool | np.bool_)


def _is_on(value: Any) -> bool:
    """Whether a setting, for all modes or per mode, is anything but None or zero."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(_is_on, value))
    return bool(value.any() if isinstance(value, np.ndarray) else value)


# The rules apply in this order.
_TABLE: dict[str, Rule] = {
    # Names that we share, in the further forms that TensorLy allows.
    "tol": _tolerance,
    "l2_reg": _ridge,
    "non_negative": _flags_per_mode,
    "orthogonal": _flags_per_mode,
    "sparsity": _sparsity,
    # Other names for what we have.
    "nn_modes": _nn_modes,
    "tol_outer": _tolerance,
    # These would change the model, unless they are switched off.
    "sparsity_coefficients": _only_in("non_negative_parafac_hals"),
    # These show that the caller has another algorithm in mind.
    "n_samples": _sampling,
    "n_samples_fit": _sampling,
    "sampling": _sampling,
    "max_stagnation": _sampling,
    # These only steer TensorLy's solvers.
    "svd": _ignored,
    "svd_mask_repeats": _ignored,
    "linesearch": _ignored,
    "exact": _ignored,
    "n_iter_max_inner": _ignored,
    "tol_inner": _ignored,
    "cvg_criterion": _criterion,
    "orthogonalise": _orthogonalise,
}
