"""Independent truths for the tests, in plain NumPy."""

import string

import numpy as np
from scipy.optimize import linear_sum_assignment

BACKENDS = ["numpy", "pytorch", "jax"]
#: Most tests share one shape and rank, because JAX compiles once for each.
SHAPE, RANK = (24, 20, 18), 3


def host(array):
    if hasattr(array, "detach"):
        return array.detach().resolve_conj().numpy()
    return np.asarray(array)


def wide(array):
    array = host(array)
    return array.astype(np.result_type(array, np.float64))


def full(cp):
    weights, factors = cp
    letters = string.ascii_lowercase[: len(factors)]
    spec = "z," + ",".join(f"{letter}z" for letter in letters) + "->" + letters
    weights = np.ones(factors[0].shape[1]) if weights is None else wide(weights)
    return np.einsum(spec, weights, *map(wide, factors), optimize=True)


def error(tensor, cp, mask=True):
    tensor = np.where(mask, wide(tensor), 0)
    peak = np.abs(tensor).max() or 1.0
    difference = (tensor - full(cp) * mask) / peak
    return np.linalg.norm(difference) / (np.linalg.norm(tensor / peak) or 1.0)


def planted(shape=SHAPE, rank=RANK, noise=0.0, seed=0, dtype=float, positive=False):
    """A tensor and the (None, factors) that made it."""
    rng = np.random.default_rng(seed)

    def draw(*size):
        if np.issubdtype(dtype, np.complexfloating):
            return rng.standard_normal(size) + 1j * rng.standard_normal(size)
        return rng.standard_normal(size)

    factors = [draw(length, rank) for length in shape]
    if positive:
        factors = [np.maximum(factor + 0.5, 0) for factor in factors]
    tensor = full((None, factors))
    if noise:
        extra = draw(*shape)
        tensor = tensor + noise * np.linalg.norm(tensor) / np.linalg.norm(extra) * extra
    return np.ascontiguousarray(tensor, dtype), (None, factors)


def random_mask(shape=SHAPE, hidden=0.3, seed=1):
    return np.random.default_rng(seed).random(shape) >= hidden


def congruence(first, second):
    """The worst product of cosines, over the best pairing of components."""
    scores = 1.0
    for a, b in zip(map(wide, first[1]), map(wide, second[1])):
        a, b = a / np.linalg.norm(a, axis=0), b / np.linalg.norm(b, axis=0)
        scores = scores * np.abs(a.conj().T @ b)
    return scores[linear_sum_assignment(-scores)].min()


def assert_same_factors(first, second, atol=0.0):
    for a, b in zip([first[0], *first[1]], [second[0], *second[1]], strict=True):
        np.testing.assert_allclose(host(a), host(b), rtol=0, atol=atol)


class CountingSource:
    """The least that a source must offer. It records its reads, and can fail one."""

    def __init__(self, array, chunks=None, fails_at=None):
        self._array, self._fails_at = array, fails_at
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, chunks
        self.ndim = array.ndim
        self.entries_read, self.reads_off_chunks = 0, 0

    def __getitem__(self, window):
        if self._fails_at and all(
            index in range(length)[part]
            for index, length, part in zip(self._fails_at, self.shape, window)
        ):
            raise RuntimeError("bad sector")
        block = self._array[window].copy()
        if self.chunks:
            self.reads_off_chunks += any(
                p.start % n for p, n in zip(window, self.chunks)
            )
        self.entries_read += block.size
        return block

    @property
    def passes(self):
        return self.entries_read / self._array.size
