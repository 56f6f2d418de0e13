"""Starts from the slices' cross-products, Sₖ = XₖᵀXₖ = C Dₖ Φ Dₖ Cᵀ with Φ = HᵀH.

Given C, the matrix Wₖ = C⁺ Sₖ C⁺ᵀ = Dₖ Φ Dₖ has the squared scores on its diagonal, and
their signs and Φ in its correlations. If Φ is nearly diagonal, C⁺ nearly diagonalizes
every Sₖ.
"""

import numpy as np

from .._linalg import TINY, Factors, diagonal, gram, row_norms, unit_rows
from .core import Core, exact_polar

_ROTATIONS = 30


def loadings(core: Core, rank: int, kind: str, rng: np.random.Generator) -> np.ndarray:
    """A factor C that spans the leading singular vectors.

    It is those vectors ("svd"), a random rotation of them ("rotated"), a random factor
    of the mean Sₖ ("whitened"), or the factor that best diagonalizes all Sₖ ("joint").
    """
    values, vectors = core.leading(rank)
    rotation = exact_polar(rng.standard_normal((rank, rank)))
    if kind == "joint":
        whitened = gram((core.slices @ (vectors.T / values)).mT)
        whitened /= diagonal(whitened).sum(-1)[:, None, None] + TINY
        for _ in range(_ROTATIONS):
            # This ascends the sum of the squared diagonals.
            products = whitened @ rotation
            diagonals = (products * rotation).sum(1, keepdims=True)
            rotation = exact_polar((products * diagonals).sum(0))
    mixing = {"svd": np.eye(rank), "rotated": rotation}.get(kind, rotation.T * values)
    return core.lift(mixing @ vectors)


def non_negative(c: np.ndarray) -> np.ndarray:
    """The larger of each vector's positive and negative part."""
    return np.maximum(c * sign((c * abs(c)).sum(1, keepdims=True)), 0)


def sign(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, -1.0, 1.0)


def cross_products(core: Core, c: np.ndarray) -> np.ndarray:
    """The matrices Wₖ."""
    lowered = core.lower(c)
    inverse = np.linalg.pinv(unit_rows(lowered), 1e-10) / (row_norms(lowered) + TINY)
    return gram((core.slices @ inverse).mT)


def correlations(products: np.ndarray) -> np.ndarray:
    roots = np.sqrt(diagonal(products)) + TINY
    return products / roots[..., None] / roots[..., None, :]


def likely_signs(products: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """For each Wₖ, the signs s that nearly maximize sᵀ ((Φ − I) ∘ Wₖ) s."""
    coupling = (correlations(phi) - np.eye(len(phi))) * correlations(products)
    return sign(np.linalg.eigh(coupling)[1][..., -1].T)


def sizes(core: Core, h: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The absolute values of the scores that go with H and C."""
    norms = row_norms(h)[:, None]
    return np.sqrt(diagonal(cross_products(core, c))).T * norms / (norms**2 + TINY)


def completed(core: Core, c: np.ndarray, signed: bool) -> Factors:
    """The factors that go with C. Φ is the slices' mean correlation matrix."""
    each = correlations(cross_products(core, c))
    phi = each.mean(0)
    if signed:
        phi = each[np.argsort(abs(each).sum((1, 2)))[len(each) // 2]]
        for _ in range(3):
            own = likely_signs(each, phi).T
            phi = (each * own[:, None] * own[..., None]).mean(0)
    values, vectors = np.linalg.eigh(phi)
    h = vectors * np.sqrt(np.maximum(values, 1e-6))
    return [sizes(core, h, c) * (likely_signs(each, phi) if signed else 1), h, c]


def plain(core: Core, c: np.ndarray) -> Factors:
    """A start with equal scores and orthogonal profiles."""
    size = (core.energy / len(core.slices) / len(c)) ** 0.5
    return [np.full((len(c), len(core.slices)), size), np.eye(len(c)), unit_rows(c)]
