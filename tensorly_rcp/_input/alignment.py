"""Match labels: a mask's to the tensor's, and the tensor's to a model's."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._model.labels import Labels, levels
from .containers.base import Container, is_a

# Two computations of one grid, such as i / 10 and i · 0.1, may differ by this many
# rounding errors, but by no more than this fraction of the grid's spacing.
_ROUNDINGS, _STEP = 4, 1e-2


def aligned(mask: Container, tensor: Container) -> tuple[Container, tuple[int, ...]]:
    """The mask in the order of the tensor's coordinates, and the mode of each axis."""
    modes = _modes(mask, tensor)
    if mask.labels and tensor.labels:
        for axis, mode in enumerate(modes):
            (name, wanted, _), given = tensor.labels[mode], mask.labels[axis].values
            if wanted is not None and given is not None:
                what = f"axis {mode}" if name is None else f"coordinate {name!r}"
                mask = _reordered(mask, axis, given, wanted, what)
    if any(n not in (1, tensor.shape[mode]) for n, mode in zip(mask.shape, modes)):
        raise _mismatch(mask, tensor)
    return mask, modes


def check_labels(tensor: Labels | None, model: Labels | None, samples: int) -> None:
    """Refuse data whose labels differ from the model's outside the mode `samples`."""
    if not tensor or not model or len(tensor) != len(model):
        return
    names, own = (tuple(label.name for label in part) for part in (tensor, model))
    for mode, (given, wanted) in enumerate(zip(tensor, model)):
        if mode == samples:
            continue
        # xarray calls unnamed dimensions dim_0, dim_1 and so on.
        unnamed = f"dim_{mode}" in (given.name, wanted.name)
        moved = given.name in own or wanted.name in names
        if given.name != wanted.name and (moved or not unnamed):
            raise ValueError(
                f"tensor has dimension {given.name!r} as mode {mode}, where cp has "
                f"{wanted.name!r}; transpose or rename it to {own}, or pass it without "
                "labels."
            )
        if given.values is None or wanted.values is None:
            continue
        if not same_coordinate(given.values, wanted.values):
            raise ValueError(
                f"tensor and cp differ in their coordinate {given.name!r}; select the "
                "model's values in its order, or pass tensor without labels."
            )


def _mismatch(mask: Container, tensor: Container) -> ValueError:
    return ValueError(
        f"{mask.name} has shape {mask.shape}; give it the tensor's shape, "
        f"{tensor.shape}, or one that broadcasts to it."
    )


def _modes(mask: Container, tensor: Container) -> tuple[int, ...]:
    """The mode of each axis of the mask: by name if all match, else by broadcasting."""
    own, names = (
        [label.name for label in part.labels or ()] for part in (mask, tensor)
    )
    if own and all(n is not None and own.count(n) == names.count(n) == 1 for n in own):
        return tuple(names.index(name) for name in own)
    modes = tuple(range(len(tensor.shape) - len(mask.shape), len(tensor.shape)))
    if len(mask.shape) > len(tensor.shape):
        raise _mismatch(mask, tensor)
    for name, mode in zip(own, modes):
        if name is not None and name in names and names[mode] != name:
            raise ValueError(
                f"{mask.name} has dimensions {tuple(own)} and tensor has "
                f"{tuple(names)}, so {name!r} cannot be matched; give them one name."
            )
    return modes


def _reordered(
    mask: Container, axis: int, given: Any, wanted: Any, what: str
) -> Container:
    if same_coordinate(given, wanted):
        return mask
    places = _places(given, wanted)
    # A default index is taken as positions, unless both have the same set of labels.
    positional = _is_default(given) or _is_default(wanted)
    if positional and (places is None or _places(wanted, given) is None):
        return mask
    if places is None or not mask.reorders:
        raise ValueError(
            f"{mask.name} and tensor differ in their {what}; give {mask.name} each of "
            "the tensor's values once and in the same order, or pass it without labels."
        )
    return replace(mask, array=mask.array[(*[slice(None)] * axis, _as_slice(places))])


def _is_default(values: Any) -> bool:
    is_range = is_a(values, "pandas", "RangeIndex")
    return is_range and values.start == 0 and values.step == 1


def _as_slice(index: np.ndarray) -> slice | np.ndarray:
    """`index` as a slice if it is evenly spaced, since slicing copies nothing."""
    steps = set(np.diff(index).tolist()) or {1}
    if len(steps) > 1 or 0 in steps:
        return index
    (step,) = steps
    stop = int(index[-1]) + step
    return slice(int(index[0]), None if stop < 0 else stop, step)


def same_coordinate(given: Any, wanted: Any) -> bool:
    if len(given) != len(wanted):
        return False
    if np.array_equal(_places(given, wanted), np.arange(len(given))):
        return True
    if levels(wanted) not in ([], levels(given)):
        return False
    # A model file stores objects of unknown classes as text.
    objects = all(np.asarray(values).dtype == object for values in (given, wanted))
    return objects and list(map(_text, given)) == list(map(_text, wanted))


def _text(item: object) -> object:
    return tuple(map(_text, item)) if isinstance(item, tuple) else str(item)


def _places(given: Any, wanted: Any) -> Any:
    """Where each of `wanted` is in `given`; None if one is absent or ambiguous."""
    if all(
        isinstance(v.dtype, np.dtype) and v.dtype != object for v in (given, wanted)
    ):
        given, wanted = _without_rounding(np.asarray(given), np.asarray(wanted))
    try:
        import pandas
    except ImportError:
        # Then these are netCDF's arrays, which cannot be reordered anyway.
        return np.arange(len(given)) if np.array_equal(given, wanted) else None
    have, want = (v if levels(v) else pandas.Index(v) for v in (given, wanted))
    if levels(have) and set(have.names) == set(want.names) - {None}:
        have = have.reorder_levels(want.names)
    if have.equals(want):
        return np.arange(len(have))
    if not have.is_unique or have.nlevels != want.nlevels:
        return None
    # An interval is a label here, and does not stand for the numbers within it.
    have = have.astype(object) if have.inferred_type == "interval" else have
    places = have.get_indexer(want)
    return places if (places >= 0).all() else None


def _without_rounding(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    pair = [first, second]
    if first.dtype.kind == second.dtype.kind == "f":
        # One file may store in single precision what another stores in double.
        narrow = [a.astype(min(first.dtype, second.dtype)) for a in pair]
        if all(len(np.unique(n)) == len(np.unique(a)) for n, a in zip(narrow, pair)):
            return [_snapped(*narrow).astype(float), narrow[1].astype(float)]
    if first.dtype.kind == second.dtype.kind == "M" and len(first) == len(second):
        # netCDF4 decodes times to the microsecond, and xarray to the nanosecond.
        coarse = first.dtype != second.dtype
        if coarse and (abs(first - second) <= np.timedelta64(1, "us")).all():
            return [first, first]
    return pair


def _snapped(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Move each value to the nearest in `grid`, if they differ only by rounding."""
    grid = np.unique(grid[np.isfinite(grid)])
    if not len(grid):
        return values
    place = np.searchsorted(grid[:-1] / 2 + grid[1:] / 2, values)
    steps = np.diff(grid, prepend=-np.inf, append=np.inf)
    rounding = _ROUNDINGS * np.finfo(grid.dtype).eps * abs(grid).max()
    slack = np.minimum(rounding, _STEP * np.minimum(steps[place], steps[place + 1]))
    return np.where(abs(values - grid[place]) <= slack, grid[place], values)
