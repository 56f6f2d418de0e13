"""The slices as a fit sees them: finite, scaled, and without their empty rows."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._backend import adopt, native_backend, to_host, use
from .._input.budget import DEFAULT_BUDGET
from .._operands.scaling import peak_norm, scale_for
from .inputs import Input
from .matrices import Matrix


class Slices:
    """Each iteration over it is one pass over the data.

    Creating it is the first pass, which shows each slice to `visit`.
    """

    def __init__(
        self,
        given: Input,
        rank: int,
        visit: Callable[[Matrix], None] = lambda matrix: None,
    ) -> None:
        self.given, self.has_gaps, self.observations = given, False, 0
        #: For each slice, True at the rows that have an observed entry.
        self.rows: list[np.ndarray] = []
        #: True at the columns that have one.
        self.columns = np.zeros(given.shapes[0][1], bool)
        # Gaps take many passes, so a file that has some is kept if it fits the memory.
        fits = 9 * sum(map(math.prod, given.shapes)) < DEFAULT_BUDGET
        keep = given.in_memory or (fits and any(part.masks for part in given.parts))
        kept, norms = [], []
        for index, raw in enumerate(given):
            name = f"{given.name}[{index}]"
            self._count_observed(raw)
            _check_rows(self.rows[-1], rank, name)
            norms.append(_norm(raw, name, given.name))
            matrix = _without_empty_rows(raw)
            self.has_gaps |= matrix.observed is not None
            visit(matrix)
            kept += [matrix] * keep
        self._kept = kept if keep else None
        #: The caller's values are this many times those of a pass.
        self.scale = scale_for(math.hypot(*norms), np.zeros(0))
        self.energies = (np.array(norms) / self.scale) ** 2
        self.energy = float(self.energies.sum())

    def _count_observed(self, matrix: Matrix) -> None:
        if matrix.observed is None:
            self.rows.append(np.ones(matrix.values.shape[0], bool))
            self.columns[:] = True
            self.observations += math.prod(matrix.values.shape)
        else:
            observed = to_host(matrix.observed)
            self.rows.append(np.count_nonzero(observed, axis=1) > 0)
            self.columns |= observed.any(axis=0)
            self.observations += int(np.count_nonzero(observed))

    @property
    def streams(self) -> bool:
        """Whether each pass reads the caller's files again."""
        return self._kept is None

    def __iter__(self) -> Iterator[Matrix]:
        matrices = self._kept or map(_without_empty_rows, self.given)
        return (matrix.scaled(1 / self.scale) for matrix in matrices)


def _check_rows(rows: np.ndarray, rank: int, name: str) -> None:
    if (count := np.count_nonzero(rows)) < rank:
        kind = "row(s)" if rows.all() else "row(s) with an observed entry"
        raise ValueError(
            f"{name} has {count} {kind}, fewer than the rank of {rank}; leave that "
            "slice out, or fit a lower rank."
        )


def _norm(matrix: Matrix, name: str, argument: str) -> float:
    with np.errstate(all="ignore"):
        energy = matrix.energy()
    if 1e-200 < energy < math.inf:
        return math.sqrt(energy)
    values = matrix.values.data if matrix.is_sparse else to_host(matrix.values)
    bad = ~np.isfinite(values)
    if not bad.any():
        return peak_norm(values.astype(float))
    coords = matrix.values.tocoo().coords if matrix.is_sparse else np.indices(bad.shape)
    remedy = f"pass mask=[np.isfinite(x) for x in {argument}] to treat them as missing"
    raise ValueError(
        f"{name} has {bad.sum()} NaN or infinite entries, the first at index "
        f"{tuple(int(index[bad][0]) for index in coords)}; "
        f"{'remove them' if matrix.is_sparse else remedy}."
    )


def _without_empty_rows(matrix: Matrix) -> Matrix:
    if matrix.observed is None:
        return matrix
    values, observed = matrix.values, matrix.observed
    on_host = to_host(observed)
    rows = np.flatnonzero(on_host.any(axis=1))
    if len(rows) < len(on_host):
        with use(native_backend(values) or "numpy"):
            index = adopt(rows, values)
            values, observed = values[index], observed[index]
    return Matrix(values, None if on_host[rows].all() else observed)
