"""Save and load CP and PARAFAC2 models as .npz files, without pickle."""

import dataclasses
import os
from typing import Any, BinaryIO

from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor

from . import _backend
from ._files import format as file_format
from ._files.writing import replacing
from ._input.arguments import checks as check
from ._model.labels import Labels, labels_of
from ._model.noise_level import noise_of, typical_weight_of, with_noise
from ._parafac2.output import labels_with_rows, moved
from .result import (
    RandomizedCPTensor,
    RandomizedParafac2Tensor,
    Report,
    empty_slices,
    labelled,
)


def save_cp(path: str | os.PathLike[str], cp: Any) -> None:
    """Write a CP or PARAFAC2 model, with its report and labels, to exactly `path`.

    An earlier file is replaced atomically, and only by one that has been read back.

    Parameters
    ----------
    path : str or path-like
        Where to write. No extension is added.
    cp : CPTensor or Parafac2Tensor
        A model on any backend, or a pair (weights, factors).

    Raises
    ------
    OSError
        If `path` exists and is not a regular file that may be written to.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tensorly_rcp import datasets, load_cp, save_cp
    >>> _, cp = datasets.low_rank((6, 5, 4), 2, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_cp(pathlib.Path(folder, "model.npz"), cp)
    ...     load_cp(pathlib.Path(folder, "model.npz")).shape
    (6, 5, 4)
    """
    path = _checked_path(path)
    contents = _contents(cp)
    with replacing(path) as file, _backend.use("numpy"):
        file_format.write(file, contents)
        _read(file, "cp was not saved, because its file")


def load_cp(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save_cp` wrote, onto the active backend.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    CPTensor or Parafac2Tensor
        A `RandomizedCPTensor` or a `RandomizedParafac2Tensor` if the file holds a
        report.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, of another kind, or from a newer release.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tensorly_rcp import load_cp, randomized_parafac, save_cp
    >>> cp = randomized_parafac([[1, 2], [2, 4]], 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_cp(pathlib.Path(folder, "model.npz"), cp)
    ...     load_cp(pathlib.Path(folder, "model.npz")).report == cp.report
    True
    """
    path = _checked_path(path)
    # Opening a pipe would wait for a writer.
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError(f"path {path!r} is not a regular file.")
    with open(path, "rb") as file:
        return _read(file, f"path {path!r}")


def _checked_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path is a {type(path).__name__}; give a str or a pathlib.Path."
        )
    return os.fsdecode(path)


def _contents(cp: Any) -> file_format.Contents:
    ours = isinstance(cp, RandomizedCPTensor | RandomizedParafac2Tensor)
    report = _fields(cp.report) if ours else None
    if isinstance(cp, Parafac2Tensor):
        weights, factors, projections = check.parafac2_model(cp, "cp")
        return file_format.Contents(
            weights, factors, report, labels_with_rows(cp), None, 1.0, projections
        )
    return file_format.Contents(
        *check.model(cp, "cp"),
        report,
        labels_of(cp),
        noise_of(cp),
        typical_weight_of(cp),
    )


def _read(file: BinaryIO, name: str) -> Any:
    contents = file_format.read(file, name)
    weights, factors, fields, labels, noise, typical, projections = contents
    with file_format.damage_in(name):
        check.model((weights, factors), "the model")
        report = None if fields is None else _report(fields)
        if projections is not None:
            checked = _parafac2((weights, factors, projections), report, labels)
    if projections is not None:
        return moved(checked, lambda arrays: list(map(_backend.adopt, arrays)))
    model = (_backend.adopt(weights), [_backend.adopt(factor) for factor in factors])
    if report is None:
        return CPTensor(model)
    return with_noise(
        labelled(RandomizedCPTensor(model, report), labels), noise, typical
    )


def _parafac2(parts: tuple, report: Report | None, labels: Labels | None) -> Any:
    """The model in NumPy. TensorLy checks that its projections are orthonormal."""
    check.parafac2_model(parts, "the model")
    with _backend.use("numpy"):
        if report is None:
            return Parafac2Tensor(parts)
        return labelled(RandomizedParafac2Tensor(parts, report), labels)


def _fields(report: Report) -> dict[str, Any]:
    return dataclasses.asdict(report) | {"_empty_slices": empty_slices(report)}


def _report(fields: dict[str, Any]) -> Report:
    tuples: dict[str, Any] = {
        key: tuple(fields[key]) for key in ("core_shape", "errors")
    }
    return Report(**(fields | tuples))
