"""Each constraint beside `constrained_parafac`, on planted data that obeys it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl

RANK = 4
Draw = Callable[[np.random.Generator, int], np.ndarray]


def _normal(rng: np.random.Generator, length: int) -> np.ndarray:
    return rng.standard_normal((length, RANK))


def _positive(rng: np.random.Generator, length: int) -> np.ndarray:
    return np.maximum(_normal(rng, length) + 0.5, 0)


def _peaks(rng: np.random.Generator, length: int) -> np.ndarray:
    centres = (np.arange(RANK) + rng.uniform(0.7, 1.3, RANK)) / (RANK + 1)
    widths = rng.uniform(0.04, 0.1, RANK)
    return np.exp(-0.5 * ((np.linspace(0, 1, length)[:, None] - centres) / widths) ** 2)


def _ramps(rng: np.random.Generator, length: int) -> np.ndarray:
    return _peaks(rng, length).cumsum(axis=0)


def _sparse(rng: np.random.Generator, length: int) -> np.ndarray:
    return _normal(rng, length) * rng.permuted(_fifth(length, RANK), axis=0)


def _few_rows(rng: np.random.Generator, length: int) -> np.ndarray:
    return _normal(rng, length) * rng.permutation(_fifth(length, 1))


def _fifth(length: int, columns: int) -> np.ndarray:
    return np.tile(np.arange(length)[:, None] < length // 5, columns)


def _orthogonal(rng: np.random.Generator, length: int) -> np.ndarray:
    return np.linalg.qr(_normal(rng, length))[0]


def cases(length: int) -> dict[str, tuple[Any, Draw]]:
    """Per keyword, its value for mode 1 and how that mode's factor is drawn."""
    nonzeros = RANK * (length // 5)
    return {
        "non_negative": (True, _positive),
        "unimodality": (True, _peaks),
        "monotonicity": (True, _ramps),
        "smoothness": (1.0, _peaks),
        "l1_reg": (0.05, _sparse),
        "group_lasso": (0.05, _few_rows),
        "l2_square_reg": (0.001, _normal),
        "hard_sparsity": (nonzeros, _sparse),
        "normalized_sparsity": (nonzeros, _sparse),
        "soft_sparsity": (1.0, _sparse),
        "simplex": (1.0, _positive),
        "normalize": (True, _normal),
        "orthogonal": (True, _orthogonal),
    }


def planted(shape: tuple[int, ...], draw: Draw, seed: int) -> tuple[np.ndarray, ...]:
    """A clean tensor, and the same with noise of equal norm."""
    rng = np.random.default_rng(seed)
    factors = [(draw if m == 1 else _normal)(rng, n) for m, n in enumerate(shape)]
    clean = tl.cp_to_tensor((None, factors))
    noise = rng.standard_normal(shape)
    return clean, clean + noise * (np.linalg.norm(clean) / np.linalg.norm(noise))
