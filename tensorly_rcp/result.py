"""What the public functions return."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ._backend import Array, adopt, backend_for, cast, dtype_name, to_host, use
from ._operands.compressed import Compressed
from ._operands.dense import Dense


@dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes
    ----------
    relative_error : float
        ``‖X − X̂‖ / ‖X‖`` of the returned model, over observed entries.
    compression_error : float
        The same measure for the compressed tensor; 0 if nothing was compressed.
    core_shape : tuple of int
        The shape of the tensor on which the starts were solved.
    errors : tuple of float
        The relative error after each iteration of the best start, then after each
        sweep of refinement.
    n_iter : int
        The length of `errors`.
    converged : bool
        Whether the stopping rule was met.
    stop_reason : {"tol", "n_iter_max", "callback"}
        What ended the fit.
    seconds : dict
        Time per stage.
    """

    relative_error: float
    compression_error: float
    core_shape: tuple[int, ...]
    errors: tuple[float, ...]
    n_iter: int
    converged: bool
    stop_reason: str
    seconds: dict[str, float]


class RandomizedCPTensor(CPTensor):
    """TensorLy's `CPTensor`, with a `report` on the fit that made it."""

    def __init__(self, cp_tensor: Any, report: Report) -> None:
        super().__init__(cp_tensor)
        self.report = report

    def to_tensor(self) -> Array:
        """The full tensor, on the factors' own backend."""
        with use(backend_for(self.factors[0])):
            return tl.cp_to_tensor(
                (adopt(self.weights), list(map(adopt, self.factors)))
            )


@dataclass(frozen=True, eq=False, repr=False)
class CompressedTensor:
    """A small core and orthonormal bases, as `compress` returns them.

    Attributes
    ----------
    core : array
    bases : list of array or None
        Per mode, a matrix of shape (length, core length); None for a mode left alone.
    shape : tuple of int
        The shape of the original tensor.
    error : float
        The norm of what compression lost, relative to the original's.
    """

    core: Array
    bases: list[Array | None]
    shape: tuple[int, ...]
    error: float

    def to_tensor(self) -> Array:
        """The approximation at full size."""
        with use(backend_for(self.core)):
            bases = [None if basis is None else adopt(basis) for basis in self.bases]
            return Dense.of(tl.copy(adopt(self.core))).multiply_all(bases).tensor()

    def to_tucker(self) -> TuckerTensor:
        """The same approximation, with an identity factor for each mode left alone."""
        with use(backend_for(self.core)):
            core = adopt(self.core)
            factors = [
                np.eye(length, dtype=dtype_name(core)) if basis is None else basis
                for basis, length in zip(self.bases, self.shape)
            ]
            return TuckerTensor((core, [adopt(factor, core) for factor in factors]))

    def __repr__(self) -> str:
        return (
            f"CompressedTensor(shape={self.shape}, "
            f"core_shape={tuple(self.core.shape)}, error={self.error:.3g})"
        )


def compressed_tensor(
    approximation: Compressed, scale: float, dtype: str, error: float
) -> CompressedTensor:
    """Return an approximation in the caller's type and units."""
    half = math.sqrt(scale)
    with np.errstate(over="ignore"):
        core = cast(approximation.core.tensor() * half * half, dtype)
    require_representable([core], "The core")
    bases = [None if q is None else cast(q, dtype) for q in approximation.bases]
    return CompressedTensor(core, bases, approximation.shape, error)


def require_representable(arrays: list[Array], what: str) -> None:
    if not all(np.isfinite(to_host(array)).all() for array in arrays):
        raise ValueError(
            f"{what} cannot be represented in {dtype_name(arrays[0])}; divide tensor "
            "by a constant, or convert it to double precision."
        )
