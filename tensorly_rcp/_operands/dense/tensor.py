"""A dense tensor in memory, with products that follow its storage order.

They equal those of `tl.unfold`, `khatri_rao` and `mode_dot`, but work on reshaped
views, and so avoid copying the whole tensor.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tensorly as tl

from ..._backend import (
    Array,
    against_rows,
    as_stored,
    cast,
    compiled,
    compiles,
    contiguous,
    dtype_name,
    squared_norm,
    storage_order,
    traceable,
    updatable_zeros,
)
from ..._linalg import Factors, adjoint, conj, double, khatri_rao, single_type
from ..blocks import Blocked, Kernel, Totals, Window, block_shape, whole, windows

#: Entries in a block that stays in cache between being built and being summed.
_CACHE_ENTRIES = 2**18
#: A product that must copy the tensor does so in this many slabs, one at a time.
_SLABS = 16


class InMemory(Blocked):
    """A dense operand in memory, which is visited in blocks that fit the cache."""

    @abstractmethod
    def block(self, window: Window) -> Any: ...

    def sum_blocks(self, kernel: Kernel, label: str) -> list[np.ndarray]:
        totals, shape = Totals(), block_shape(self.shape, self.axes, _CACHE_ENTRIES)
        for window in windows(self.shape, shape, self.axes):
            totals.add(kernel(self.block(window), window))
        return totals.results()


class Explicit(InMemory):
    """A dense operand that stores every entry, unlike a compressed one."""

    @abstractmethod
    def difference(self, factors: Factors) -> Array:
        """A model's entries minus the observed ones, in storage order."""

    def residual(self, factors: Factors) -> float:
        if self.size > _CACHE_ENTRIES:
            return super().residual(factors)
        return squared_norm(self.difference(factors))


@traceable
@dataclass(frozen=True, eq=False)
class Dense(Explicit):
    """A C-ordered array whose axis k holds the tensor's mode ``axes[k]``."""

    array: Array
    axes: tuple[int, ...] = field(metadata={"static": True})
    scale: float = 1.0

    @classmethod
    def of(cls, tensor: Array, axes: tuple[int, ...] | None = None) -> "Dense":
        """Wrap a backend array, in its own storage order unless `axes` is given."""
        axes = axes or storage_order(tensor)
        if axes != tuple(range(len(axes))):
            tensor = tl.transpose(tensor, axes)
        return cls(contiguous(tensor), axes)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for _, length in sorted(zip(self.axes, self.array.shape)))

    @property
    def like(self) -> Array:
        return self.array

    @functools.cached_property
    def energy(self) -> float:
        return squared_norm(self.array)

    @property
    def values(self) -> "Dense":
        return self

    @property
    def arrays(self) -> list[Array]:
        """The stored values, in the form in which `Sparse` gives them."""
        return [self.array]

    def with_values(self, arrays: Sequence[Array]) -> "Dense":
        return replace(self, array=arrays[0])

    def flat(self) -> Array:
        return self.array.reshape(-1)

    def positions(self, picks: np.ndarray) -> list[np.ndarray]:
        """The indices, per mode, of some entries of `flat`."""
        where = np.unravel_index(picks, tuple(self.array.shape))
        return [where[self.axes.index(mode)] for mode in range(len(where))]

    def tensor(self) -> Array:
        """A view with the modes in their own order."""
        return tl.transpose(self.array, tuple(np.argsort(self.axes).tolist()))

    def unfold(self, mode: int) -> Array:
        """The mode's unfolding, with columns in storage order. May copy."""
        # Unlike tl.unfold, this is a view for the first and the last stored mode.
        moved = tl.transpose(self._around(mode), (1, 0, 2))
        return tl.reshape(moved, (self.shape[mode], -1))

    def in_double(self) -> "Dense":
        # Under compilation the scale is an array whose value is unknown.
        same = self._is_double and isinstance(self.scale, float) and self.scale == 1
        return self if same else Dense(double(self.array), self.axes)

    def in_single(self) -> "Dense":
        return Dense(cast(self.array, single_type(self.array)), self.axes)

    def block(self, window: Window) -> "Dense":
        return Dense(self.array[tuple(window[mode] for mode in self.axes)], self.axes)

    def from_blocks(self, entries: Callable[[Window], Array]) -> "Dense":
        """A tensor like this one, built in blocks whose temporaries fit the cache."""
        if compiles() or self.size <= _CACHE_ENTRIES:
            return Dense(entries(whole(self.shape)), self.axes)
        result = updatable_zeros(self.array.shape, self.array)
        shape = block_shape(self.shape, self.axes, _CACHE_ENTRIES)
        for window in windows(self.shape, shape, self.axes):
            result[tuple(window[mode] for mode in self.axes)] = entries(window)
        return Dense(result, self.axes)

    def fibres(self, mode: int, index: Sequence[Array]) -> Array:
        """Gather fibres as rows, given their indices along each other mode."""
        others = [other for other in range(len(self.axes)) if other != mode]
        order = tuple(self.axes.index(other) for other in [*others, mode])
        return tl.transpose(self.array, order)[tuple(index)]

    def slice_energies(self, mode: int) -> Array:
        view = self._around(mode)
        return tl.einsum("aib,aib->i", conj(view), view).real

    def multiply(self, matrix: Array, mode: int) -> "Dense":
        """The mode product with `matrix`, in this tensor's precision and order."""
        # TensorLy's mode_dot copies the tensor to unfold it, and again to fold it.
        matrix, view = self._in_own_dtype(matrix), self._around(mode)
        before, _, after = view.shape
        if before == 1:
            product = tl.matmul(as_stored(matrix), _squeezed(view))
        elif after == 1:
            product = tl.matmul(_squeezed(view), tl.transpose(matrix))
        else:
            product = tl.matmul(matrix, view)
        shape = list(self.array.shape)
        shape[self.axes.index(mode)] = matrix.shape[0]
        return Dense(tl.reshape(product, shape), self.axes)

    def shortened(self, matrix: Array, mode: int) -> "Dense":
        """Like `multiply`, but faster, since the result may change storage order."""
        if mode != self.axes[-1]:
            return self.multiply(matrix, mode)
        *others, length = self.array.shape
        product = against_rows(
            self._in_own_dtype(matrix), self.array.reshape(-1, length)
        )
        return Dense(product.reshape(-1, *others), (mode, *self.axes[:-1]))

    def multiply_all(self, matrices: Sequence[Array | None]) -> "Dense":
        """Mode products, ordered to keep the intermediate tensors small."""
        growth = {
            mode: matrix.shape[0] / matrix.shape[1]
            for mode, matrix in enumerate(matrices)
            if matrix is not None
        }
        result = self
        for mode in sorted(growth, key=growth.__getitem__):
            result = result.multiply(matrices[mode], mode)
        return result

    def cross(self, other: "Dense", mode: int) -> Array:
        """X₍ₙ₎ Y₍ₙ₎ᴴ for this tensor X and `other`, Y, in the same storage order."""
        left, right = self._around(mode), self._in_own_dtype(other._around(mode))
        before, _, after = left.shape
        if before == 1:
            return tl.matmul(_squeezed(left), adjoint(_squeezed(right)))
        if after == 1:
            return tl.matmul(tl.transpose(_squeezed(left)), conj(_squeezed(right)))
        step = -(-before // _SLABS) if self.size > _CACHE_ENTRIES else before
        return sum(
            tl.tensordot(left[i : i + step], conj(right[i : i + step]), [(0, 2)] * 2)
            for i in range(0, before, step)
        )

    def gram_times(self, mode: int, basis: Array) -> Array:
        """X₍ₙ₎ X₍ₙ₎ᴴ times `basis`, in two passes and without the Gram matrix."""
        return self.cross(self.multiply(adjoint(basis), mode), mode)

    def mttkrps(
        self, factors: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        # A dimension tree: one matrix product with the tensor serves every mode on one
        # side of the split.
        matrix, left, right = self._halves
        side: tuple[int, ...] = ()
        narrow = None if self._is_double else dtype_name(matrix)
        for mode in modes:
            if mode not in side:
                side, far = (left, right) if mode in left else (right, left)
                rows = _conj_khatri_rao(factors, far, narrow)
                partial = rows @ matrix if side is right else against_rows(rows, matrix)
                del rows
            product = contract_rows(partial, side, factors, mode, narrow)
            yield mode, double(product) if narrow else product

    def model(self, factors: Factors) -> Array:
        """A model's entries, with this tensor's precision and storage order."""
        _, left, right = self._halves
        rows = tl.transpose(self._khatri_rao(factors, left))
        entries = tl.matmul(rows, self._khatri_rao(factors, right))
        return tl.reshape(entries, self.array.shape)

    @compiled(elementwise=True)
    def difference(self, factors: Factors) -> Array:
        return self.model(factors) - self.array

    def _in_own_dtype(self, array: Array) -> Array:
        return cast(array, dtype_name(self.array))

    def _khatri_rao(self, factors: Factors, modes: Sequence[int]) -> Array:
        return khatri_rao([self._in_own_dtype(factors[mode]) for mode in modes])

    def _around(self, mode: int) -> Array:
        """View as (everything stored before the mode, the mode, the rest)."""
        axis, shape = self.axes.index(mode), self.array.shape
        return tl.reshape(self.array, (math.prod(shape[:axis]), shape[axis], -1))

    @functools.cached_property
    def _is_double(self) -> bool:
        return dtype_name(self.array) in ("float64", "complex128")

    @functools.cached_property
    def _halves(self) -> tuple[Array, tuple[int, ...], tuple[int, ...]]:
        """View as the squarest matrix; name the modes of its rows and columns."""
        split, rows, columns = squarest_split(tuple(self.array.shape))
        matrix = tl.reshape(self.array, (rows, columns))
        return matrix, self.axes[:split], self.axes[split:]


def _squeezed(view: Array) -> Array:
    """Drop the first or last of three axes, whichever has length one."""
    return tl.reshape(view, view.shape[1:] if view.shape[0] == 1 else view.shape[:2])


@functools.lru_cache(maxsize=256)
def squarest_split(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Where to split `shape` for the squarest matrix, and that matrix's size."""
    splits = [
        (split, math.prod(shape[:split]), math.prod(shape[split:]))
        for split in range(1, len(shape))
    ]
    return min(splits, key=lambda entry: entry[1] + entry[2])


def _conj_khatri_rao(
    factors: Factors, modes: Sequence[int], narrow: str | None
) -> Array:
    """The conjugate Khatri-Rao product of some modes, in the type `narrow` if given."""
    rows = [cast(factors[m], narrow) if narrow else factors[m] for m in modes]
    return khatri_rao(rows).conj()


def contract_rows(
    rows: Array, modes: Sequence[int], factors: Factors, keep: int, narrow: str | None
) -> Array:
    """Finish the MTTKRP of the mode `keep` from a partial one.

    Row r of `rows` is a flattened tensor over `modes`. It is contracted with the
    vectors of component r in all of those modes except `keep`.
    """
    position, rank = modes.index(keep), rows.shape[0]
    if position > 0:
        before = _conj_khatri_rao(factors, modes[:position], narrow)
        rows = (before[:, None, :] @ rows.reshape(rank, before.shape[1], -1))[:, 0, :]
    if position < len(modes) - 1:
        after = _conj_khatri_rao(factors, modes[position + 1 :], narrow)
        rows = (rows.reshape(rank, -1, after.shape[1]) @ after[:, :, None])[:, :, 0]
    return rows
