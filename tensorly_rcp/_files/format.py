"""The members of a model file, in every version of the format."""

import contextlib
import json
import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._model.labels import Labels
from .archive import Archive, looks_like_archive
from .text import labels_from_text, labels_to_text

_FORMAT = "tensorly_rcp.cp"
_VERSION = 5


class Contents(NamedTuple):
    weights: np.ndarray
    factors: list[np.ndarray]
    #: The fields of a `Report`.
    report: dict[str, Any] | None
    labels: Labels | None
    #: The noise's standard deviation, as `noise_of` returns it.
    noise: float | None
    typical_weight: float = 1.0
    #: Only a PARAFAC2 model has these.
    projections: list[np.ndarray] | None = None


def write(file: BinaryIO, contents: Contents) -> None:
    weights, factors, report, labels, noise, typical_weight, projections = contents
    members: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
    members |= {"order": len(factors), "weights": _storable(weights)}
    members |= {f"factor_{mode}": _storable(f) for mode, f in enumerate(factors)}
    if report is not None:
        members["report"] = json.dumps(report)
    if labels is not None:
        members["labels"] = labels_to_text(labels).encode("ascii")
    if noise is not None:
        members |= {"noise": float(noise), "typical_weight": float(typical_weight)}
    if projections is not None:
        members["projections"] = _storable(np.concatenate(projections))
        members["rows"] = np.array(list(map(len, projections)))
    np.savez(file, **members)


def read(file: BinaryIO, name: str) -> Contents:
    """`name` is what errors call the file."""
    foreign = ValueError(f"{name} is not a model file that save_cp wrote.")
    if not looks_like_archive(file):
        raise foreign
    with damage_in(name, "truncated or damaged"):
        archive = Archive(file)
        ours = "format" in archive and "version" in archive
        ours = ours and not archive.shape("format")
        ours = ours and archive.read("format").item() == _FORMAT
        version = _count(archive, "version") if ours else 0
    if not ours:
        raise foreign
    if version > _VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the version {_VERSION} "
            "that this release reads; upgrade tensorly_rcp."
        )
    with damage_in(name):
        return _contents(archive)


@contextlib.contextmanager
def damage_in(name: str, cause: str = "damaged or incomplete") -> Iterator[None]:
    """Turn the many kinds of exception that a damaged file causes into a ValueError."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{name} is {cause}: {error!r}") from error


def _contents(archive: Archive) -> Contents:
    (rank,) = archive.shape("weights")
    lengths = []
    for mode in range(_count(archive, "order")):
        length, columns = archive.shape(f"factor_{mode}")
        if columns != rank:
            raise ValueError(f"factor_{mode} has {columns} columns, not {rank}")
        lengths.append(length)
    factors = [_numbers(archive, f"factor_{mode}") for mode in range(len(lengths))]
    report = labels = projections = None
    if "projections" in archive:
        projections = _projections(archive)
        lengths[1] = max(map(len, projections))
    if "report" in archive:
        report = dict(json.loads(_scalar(archive, "report")))
    if "labels" in archive:
        labels = labels_from_text(_scalar(archive, "labels"), tuple(lengths))
    noise = _scalar(archive, "noise") if "noise" in archive else None
    if noise is not None and not (type(noise) is float and 0 <= noise < math.inf):
        raise ValueError("noise is not a standard deviation")
    typical = _scalar(archive, "typical_weight") if "typical_weight" in archive else 1.0
    if not (type(typical) is float and 0 < typical < math.inf):
        raise ValueError("typical_weight is not a positive number")
    weights = _numbers(archive, "weights")
    return Contents(weights, factors, report, labels, noise, typical, projections)


def _projections(archive: Archive) -> list[np.ndarray]:
    stacked, rows = _numbers(archive, "projections"), archive.read("rows")
    if rows.dtype.kind != "i" or rows.min() < 1 or sum(rows.tolist()) != len(stacked):
        raise ValueError("rows does not divide the projections among the slices")
    return np.split(stacked, np.cumsum(rows)[:-1])


def _scalar(archive: Archive, member: str) -> Any:
    if archive.shape(member):
        raise ValueError(f"{member} is not a single value")
    return archive.read(member).item()


def _count(archive: Archive, member: str) -> int:
    value = _scalar(archive, member)
    if type(value) is not int or value < 1:
        raise ValueError(f"{member} is not a positive integer")
    return value


def _numbers(archive: Archive, member: str) -> np.ndarray:
    array = archive.read(member)
    if array.dtype == "V2":
        # Version 1 wrote bfloat16 as raw bytes: the upper half of a float32.
        return (array.view("<u2").astype(np.uint32) << 16).view(np.float32)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _storable(array: np.ndarray) -> np.ndarray:
    """Widen a type that is not native to NumPy, such as bfloat16, without loss."""
    if np.issubdtype(array.dtype, np.number) or array.dtype == bool:
        return array
    return array.astype("complex64" if "complex" in array.dtype.name else "float32")
