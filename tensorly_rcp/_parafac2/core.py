"""The compressed slices, and the products of a model with them.

With an orthonormal basis V of the columns, slice Xₖ becomes Zₖ = Xₖ V. The model does
not change if a slice's rows are rotated, so the triangular factor Tₖ of Zₖ = Qₖ Tₖ
stands for it. All slices then have one small shape, whatever their lengths.

As elsewhere, the factors A, H and C hold a component per row, and concurrent starts add
a leading axis. The core is small, and is in NumPy.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._linalg import TINY, Factors, gram, inner

# Up to this ratio of its eigenvalues, a Gram matrix gives the polar factor to 8 digits.
_CONDITION = 1e8


@dataclass(frozen=True, eq=False)
class Core:
    #: The matrices Tₖ, stacked.
    slices: np.ndarray
    #: The energy of each slice that the basis leaves out.
    discarded: np.ndarray
    #: V, and the matrices Zₖ.
    basis: np.ndarray
    tall: list[np.ndarray]
    #: Whether a run holds C at full length, and not in the coordinates of V.
    lifts: bool

    @classmethod
    def of(
        cls,
        tall: list[np.ndarray],
        energies: np.ndarray,
        basis: np.ndarray,
        lifts: bool,
    ) -> Self:
        """`energies` are those of the slices Xₖ."""
        slices = np.zeros((len(tall), basis.shape[1], basis.shape[1]))
        for triangle, matrix in zip(slices, tall):
            triangle[: len(matrix)] = np.linalg.qr(matrix, "r")
        discarded = energies - inner(slices, slices)
        # Less than this is rounding error, and would hide an exact fit.
        discarded *= discarded > 1e-14 * energies
        return cls(slices, discarded, basis, tall, lifts)

    @cached_property
    def energy(self) -> float:
        return float(np.vdot(self.slices, self.slices) + self.discarded.sum())

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The leading singular values and right vectors of the stacked slices."""
        values, vectors = self._singular
        return np.maximum(values[:count], 1e-7 * values[0] + TINY), vectors[:count]

    @cached_property
    def _singular(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(gram(np.concatenate(self.slices).T))
        return np.sqrt(abs(values[::-1])), vectors.T[::-1]

    def subset(self, chosen: np.ndarray) -> Self:
        slices, discarded = self.slices[chosen], self.discarded[chosen]
        return replace(self, slices=slices, discarded=discarded, tall=[])

    def lower(self, c: np.ndarray) -> np.ndarray:
        """From C as a run holds it, to the coordinates of V; `lift` is the reverse."""
        return c @ self.basis if self.lifts else c

    def lift(self, c: np.ndarray) -> np.ndarray:
        return c @ self.basis.T if self.lifts else c

    def full(self, c: np.ndarray) -> np.ndarray:
        """From C as a run holds it, to full length; `held` is the reverse."""
        return c if self.lifts else c @ self.basis.T

    def held(self, c: np.ndarray) -> np.ndarray:
        return c if self.lifts else c @ self.basis

    def models(self, factors: Factors) -> np.ndarray:
        """The matrices Mₖ = H Dₖ Cᵀ, in the coordinates of the basis."""
        a, h, c = factors
        c = self.lower(c)
        outer = (h[..., None] * c[..., None, :]).reshape(*c.shape[:-1], -1)
        return (a.mT @ outer).reshape(*a.shape[:-2], a.shape[-1], *c.shape[-2:])

    def projections(self, factors: Factors) -> np.ndarray:
        """The orthonormal Pₖ that minimize ‖Tₖ − Pₖ Mₖ‖."""
        return polar(self.slices @ self.models(factors).mT)

    def residuals(self, factors: Factors, projections: np.ndarray) -> np.ndarray:
        """Each slice's squared error, summed directly."""
        difference = projections @ self.models(factors)
        difference -= self.slices
        flat = difference.reshape(*difference.shape[:-2], -1)
        squared = np.vecdot(flat, flat) + self.discarded
        if self.lifts:
            a, h, c = factors
            outside = gram(h) * gram(c - self.lift(self.lower(c)))
            squared += (a * (outside @ a)).sum(-2)
        return squared


def polar(matrices: np.ndarray) -> np.ndarray:
    """The nearest orthonormal matrix, B (BᵀB)^(−½), to each B of a stack.

    Eigenvectors of BᵀB are twice as quick as an SVD of B, but lose twice the digits.
    """
    values, vectors = np.linalg.eigh(matrices.mT @ matrices)
    roots = np.sqrt(abs(values))[..., None, :] + TINY
    nearest = matrices @ (vectors / roots @ vectors.mT)
    poor = values[..., 0] * _CONDITION <= values[..., -1]
    if poor.any():
        nearest[poor] = exact_polar(matrices[poor])
    return nearest


def exact_polar(matrices: np.ndarray) -> np.ndarray:
    """As `polar`, by the SVD. It is orthonormal even where B lacks rank."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right
