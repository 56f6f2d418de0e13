"""Read the keywords that constrain a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._input.arguments import checks as check
from .._solvers.constraints import TABLE, Constraint, Constraints, NonNegative
from .._solvers.constraints.smoothness import Smoothness

#: These keywords take a list of modes. The others take a value for each mode.
_LISTS_OF_MODES = ("non_negative", "orthogonal")
_MAY_BE_SMOOTH = ("unimodality", "monotonicity")


def read_constraints(
    given: Mapping[str, Any], shape: tuple[int, ...], rank: int, dtype: str
) -> Constraints:
    asked: list[dict[str, Constraint]] = [{} for _ in shape]
    for keyword, kind in TABLE.items():
        for mode, value in _values(given[keyword], kind, len(shape)).items():
            asked[mode][keyword] = own = kind(float(value))
            _check_data(own, mode, shape[mode], rank, dtype)
            _check_options(own, mode, given, len(shape))
    return tuple(_combined(own, mode) for mode, own in enumerate(asked))


def _values(given: Any, kind: type[Constraint], order: int) -> dict[int, float]:
    """The modes for which a keyword is on, with its value there."""
    name = kind.keyword
    if name in _LISTS_OF_MODES:
        return dict.fromkeys(check.flagged_modes(given, name, order), 1.0)
    if given is None:
        return {}
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Mapping):
        check.modes(list(given), name, order)
        pairs = [(mode % order, value) for mode, value in given.items()]
    elif not isinstance(given, list | tuple):
        pairs = [(mode, given) for mode in range(order)]
    elif len(given) == order and not (kind.takes is bool and _lists_modes(given)):
        pairs = list(enumerate(given))
    else:
        example = {1: True if kind.takes is bool else kind.takes(2)}
        raise ValueError(
            f"{name} is {given!r}; give one value, a list with one for each of the "
            f"{order} modes, or a dict by mode such as {example}."
        )
    values = {mode: _value(value, kind) for mode, value in pairs}
    return {mode: value for mode, value in values.items() if value}


def _lists_modes(flags: list | tuple) -> bool:
    """Detect a list of modes: read as flags, [0, 1, 2] would leave mode 0 free."""
    return any(isinstance(flag, int) and flag not in (0, 1) for flag in flags)


def _value(value: Any, kind: type[Constraint]) -> float:
    if value is None or value is False or value is np.False_:
        return 0
    read = {bool: check.flag, int: check.count, float: check.amount}[kind.takes]
    return read(value, kind.keyword)  # type: ignore[operator]


def _check_data(own: Constraint, mode: int, length: int, rank: int, dtype: str) -> None:
    if own.needs_real and dtype.startswith("complex"):
        raise ValueError(f"{own.keyword} needs real data, but tensor is complex.")
    if own.keyword == "orthogonal" and length < rank:
        raise ValueError(
            f"orthogonal includes mode {mode}, whose length of {length} is less than "
            f"rank, {rank}; lower the rank or leave that mode out."
        )


def _check_options(
    own: Constraint, mode: int, given: Mapping[str, Any], order: int
) -> None:
    if own.couples_components and str(given["method"]) == "deflation":
        raise ValueError(
            f'{own.keyword} couples the components, but method="deflation" fits '
            'one at a time; use method="als".'
        )
    fixed = () if given["fixed_modes"] is None else given["fixed_modes"]
    if not own.sets_lengths or mode in check.modes(fixed, "fixed_modes", order):
        return
    for name, read in (("normalize_factors", check.flag), ("l2_reg", check.amount)):
        if read(given[name], name):
            raise ValueError(
                f"{own.keyword} and {name} would both set the lengths of the columns "
                f"of mode {mode}; give only one of them."
            )


def _combined(asked: dict[str, Constraint], mode: int) -> Constraint | None:
    signs = asked.pop("non_negative", None)
    if signs:
        asked = {name: replace(own, non_negative=True) for name, own in asked.items()}
    smooth = asked.get("smoothness")
    shape = next((name for name in _MAY_BE_SMOOTH if name in asked), None)
    if isinstance(smooth, Smoothness) and shape:
        asked["smoothness"] = replace(smooth, within=asked.pop(shape))  # type: ignore[arg-type]
    if len(asked) > 1:
        names = [*asked, shape] if smooth and shape else list(asked)
        raise ValueError(
            f"{' and '.join(names)} cannot be combined, but are given for mode {mode}; "
            "give each its own modes, in a dict by mode."
        )
    return next(iter(asked.values()), signs)


def check_per_sample(given: Mapping[str, Any], shape: tuple[int, ...]) -> None:
    """Refuse a constraint on mode 0 that couples the scores of different samples."""
    own = read_constraints(given, shape, 1, "float64")[0] if shape else None
    if own is not None and own != NonNegative():
        raise ValueError(
            f"{own.keyword} on mode 0 couples the samples, which are scored one by "
            "one; give it for the other modes only."
        )


def check_fixed(constraint: Constraint | None, factor: np.ndarray, mode: int) -> None:
    """A fixed factor is returned unchanged, so it must already obey its constraint."""
    if constraint is None:
        return
    rounding = 100 * float(np.finfo(np.result_type(factor, np.float32)).eps)
    rows = factor.T.astype(np.result_type(factor, float))
    negative = constraint.non_negative and (rows < 0).any()
    if negative or not constraint.holds(rows, rounding):
        broken = getattr(constraint, "within", None) or constraint
        name = (
            "non_negative" if negative and not broken.sets_lengths else broken.keyword
        )
        raise ValueError(
            f"Mode {mode} is in fixed_modes and {name}, but its factor "
            "in init breaks that constraint; take it out of one of them."
        )
