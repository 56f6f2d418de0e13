"""Save and load CP models as .npz files, without pickle."""

import dataclasses
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tensorly.cp_tensor import CPTensor

from . import _backend
from ._input import arguments as check
from .result import RandomizedCPTensor, Report

_FORMAT = "tensorly_rcp.cp"
_VERSION = 1


def save_cp(path: str | os.PathLike[str], cp: Any) -> None:
    """Write a CP model, and its report if it has one, to exactly `path`.

    The file is replaced atomically: if saving fails, an earlier file is untouched.

    Parameters
    ----------
    path : str or path-like
        Where to write. No extension is added.
    cp : CPTensor
        A model on any backend, or a pair (weights, factors).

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
    # Through any symbolic link, so that the link survives.
    target = Path(os.path.realpath(_checked_path(path)))
    weights, factors = check.model(cp, "cp")
    arrays: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
    arrays |= {"order": len(factors), "weights": weights}
    arrays |= {f"factor_{mode}": factor for mode, factor in enumerate(factors)}
    if isinstance(cp, RandomizedCPTensor):
        arrays["report"] = json.dumps(dataclasses.asdict(cp.report))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path {str(path)!r} is in a folder that does not exist."
        )
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load_cp(path: str | os.PathLike[str]) -> CPTensor:
    """Read a model that `save_cp` wrote, onto the active backend.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    CPTensor
        A `RandomizedCPTensor` if the file holds a report.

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
    name = f"path {str(path)!r}"
    with open(_checked_path(path), "rb") as file:
        arrays = _read_arrays(file, name)
    try:
        factors = [arrays[f"factor_{mode}"] for mode in range(int(arrays["order"]))]
        weights, factors = check.model((arrays["weights"], factors), "the model")
        report = _parse_report(arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged or incomplete: {error!r}") from error
    weights, *factors = [
        _backend.adopt(array.astype(array.dtype.newbyteorder("=")))
        for array in (weights, *factors)
    ]
    if report is None:
        return CPTensor((weights, factors))
    return RandomizedCPTensor((weights, factors), report)


def _checked_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path is a {type(path).__name__}; give a str or a pathlib.Path."
        )
    return os.fspath(path)


def _read_arrays(file: BinaryIO, name: str) -> dict[str, np.ndarray]:
    foreign = ValueError(f"{name} is not a model file that save_cp wrote.")
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    file.seek(0)
    try:
        with zipfile.ZipFile(file) as archive:
            names = {member.removesuffix(".npy") for member in archive.namelist()}
            # NumPy stops reading at the end of an array, before the checksum.
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {member}")
        file.seek(0)
        arrays = {}
        if {"format", "version"} <= names:
            with np.load(file, allow_pickle=False) as contents:
                arrays = dict(contents)
    except Exception as error:
        # zipfile and NumPy raise a dozen kinds of error on damaged bytes.
        raise ValueError(f"{name} is truncated or damaged: {error!r}") from error
    if str(arrays.get("format")) != _FORMAT:
        raise foreign
    _check_version(np.asarray(arrays["version"]), name)
    return arrays


def _check_version(version: np.ndarray, name: str) -> None:
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}.")
    if version > _VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the version {_VERSION} "
            "that this release reads; upgrade tensorly_rcp."
        )


def _parse_report(arrays: Mapping[str, np.ndarray]) -> Report | None:
    if "report" not in arrays:
        return None
    fields = json.loads(str(arrays["report"]))
    tuples = {key: tuple(fields[key]) for key in ("core_shape", "errors")}
    return Report(**(fields | tuples))
