"""A random subset of a tensor's positions, which is never stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._operands.blocks import Window

# Odd multipliers with well-mixed bits: 2³² times the fractions of φ and of √3.
_MULTIPLIERS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))


@dataclass(frozen=True, eq=False)
class Subset:
    """Each position hashes to a number of its own, however the tensor is cut up."""

    #: Per mode, a random key for each index.
    keys: tuple[np.ndarray, ...]
    share: float
    inverted: bool = False

    @classmethod
    def draw(
        cls, shape: Sequence[int], share: float, rng: np.random.Generator
    ) -> "Subset":
        keys = (rng.integers(2**32, size=length, dtype=np.uint32) for length in shape)
        return cls(tuple(keys), share)

    def complement(self) -> "Subset":
        return replace(self, inverted=not self.inverted)

    def part(self, window: Window) -> "Subset":
        return replace(self, keys=tuple(k[w] for k, w in zip(self.keys, window)))

    def read(self, window: Window) -> np.ndarray:
        return self.at(np.ix_(*(np.arange(part.start, part.stop) for part in window)))

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Whether each position belongs to it, given one array of indices per mode."""
        hashes = np.zeros(1, np.uint32)
        for keys, index in zip(self.keys, indices):
            hashes = hashes + keys[index]
        for multiplier in _MULTIPLIERS:
            hashes ^= hashes >> 16
            hashes *= multiplier
        return (hashes < int(self.share * 2**32)) != self.inverted
