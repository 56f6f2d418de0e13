"""One slice in memory, and its products with thin matrices.

A product runs on the slice's own backend and device. The thin matrices and all
results are in NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._backend import Array, adopt, compiled, native_backend, to_host, use
from .._linalg import double, gram


@dataclass(frozen=True, eq=False)
class Matrix:
    """A slice X: an array of any backend, or a SciPy sparse array."""

    #: Zero where an entry is missing.
    values: Any
    #: True where an entry is observed; None if all are.
    observed: Array = None

    @property
    def is_sparse(self) -> bool:
        return hasattr(self.values, "todense")

    @property
    def mask(self) -> "Matrix":
        return Matrix(self.observed)

    def times(self, basis: np.ndarray) -> np.ndarray:
        """X V."""
        return to_host(self._run(_times, basis))

    def summed(self, weights: np.ndarray) -> np.ndarray:
        """W X."""
        return to_host(self._run(_summed, weights))

    def energy(self) -> float:
        stored = Matrix(self.values.data) if self.is_sparse else self
        return float(stored._run(_energy))

    def imputed(self, rows: np.ndarray, c: np.ndarray) -> "Matrix":
        """X, with the model `rows`ᵀ C at its missing entries."""
        if self.observed is None:
            return self
        return Matrix(self._run(_imputed, self.observed, rows, c))

    def misfit(
        self, rows: np.ndarray, c: np.ndarray, energy: float | None = None
    ) -> tuple[np.ndarray, float]:
        """For the observed residual E = X − `rows`ᵀ C: `rows` E, and ‖E‖².

        Given the `energy` of X, a complete E is not formed. That halves the time, and
        the digits of a small error.
        """
        if self.observed is None and (self.is_sparse or energy is not None):
            product, model = self.summed(rows), gram(rows) @ c
            energy = self.energy() if energy is None else energy
            return product - model, energy + np.vdot(c, model - 2 * product)
        residual = Matrix(self._run(_residual, self.observed, rows, c))
        return residual.summed(rows), residual.energy()

    def scaled(self, factor: float) -> Self:
        if factor == 1:
            return self
        return replace(self, values=self._run(_scaled, np.array(factor)))

    def _run(self, kernel: Callable[..., Array], *arrays: Array) -> Array:
        if (backend := native_backend(self.values)) is None:
            return kernel(self.values, *arrays)
        with use(backend):
            moved = [a if a is None else adopt(a, self.values) for a in arrays]
            return kernel(self.values, *moved)


@compiled()
def _times(values: Any, basis: Array) -> Array:
    return double(values) @ basis


@compiled()
def _summed(values: Any, weights: Array) -> Array:
    return weights @ double(values)


@compiled()
def _energy(values: Array) -> Array:
    flat = double(values).reshape(-1)
    return flat @ flat


@compiled()
def _scaled(values: Any, factor: Array) -> Any:
    return double(values) * factor


@compiled()
def _imputed(values: Array, observed: Array, rows: Array, c: Array) -> Array:
    return values + rows.T @ c * ~observed


@compiled()
def _residual(values: Array, observed: Array, rows: Array, c: Array) -> Array:
    model = rows.T @ c
    return values - (model if observed is None else model * observed)
