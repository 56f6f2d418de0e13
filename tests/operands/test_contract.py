"""The contract that every operand meets, against naive formulas."""

import itertools
import math

import dask.array
import numpy as np
import pytest

from tensorly_rcp._backend import adopt
from tensorly_rcp._input.budget import MemoryEstimate
from tensorly_rcp._input.conversion import to_block
from tensorly_rcp._input.source import open_source
from tensorly_rcp._operands.blocks import block_shape, windows
from tensorly_rcp._operands.dense.compressed import Compressed
from tensorly_rcp._operands.dense.tensor import Dense
from tensorly_rcp._operands.entrywise import nonzeros
from tensorly_rcp._operands.residual import Residual
from tensorly_rcp._operands.sparse.tensor import Sparse, Workspace
from tests.helpers import full, host, planted, random_mask
from tests.sparse.containers import as_sparse

SHAPE = (5, 4, 6, 3)


def rows(model):
    return [adopt(np.ascontiguousarray(factor.T)) for factor in model[1]]


def sparse_operand(kind, tensor):
    if kind == "sparse dask":
        chunked = dask.array.from_array(tensor, ((1, 4), (4,), (4, 2), (3,)))
        empty = as_sparse(tensor[:1], "pydata")
        chunked = chunked.map_blocks(as_sparse, "pydata", meta=empty)
        return open_source(chunked).load(MemoryEstimate(0, 1))
    # Several pieces, of which only the first few keep their partial products.
    axes = tuple(map(int, kind.split()[1]))
    coords = np.nonzero(tensor)
    return Sparse.of(coords, tensor[coords], SHAPE, Workspace(20, 150), axes=axes)


def make(kind, tensor, backend):
    """An operand, and the tensor that it stands for."""
    dtype = tensor.dtype.name
    if kind in ("streamed", "dask"):
        chunked = dask.array.from_array(tensor, ((1, 4), (4,), (4, 2), (3,)))
        budget = MemoryEstimate(0, 1).total(tensor.itemsize)
        source = open_source(chunked if kind == "dask" else tensor, None, budget)
        return source.load(MemoryEstimate(0, 1)), tensor
    if kind.startswith("sparse"):
        tensor = tensor * random_mask(SHAPE, 0.7)
        tensor[0] = 0
        return sparse_operand(kind, tensor), tensor
    dense = to_block(tensor, None, dtype, (2, 0, 3, 1))
    if kind == "compressed":
        basis = np.linalg.qr(planted((9, 5), 5, dtype=tensor.dtype)[0])[0]
        operand = Compressed(dense, (adopt(basis), None, None, None), 0.0)
        return operand, np.einsum("ia,ajkl->ijkl", basis, tensor)
    if kind == "remainder":
        model = planted(SHAPE, 2, seed=5, dtype=tensor.dtype)[1]
        left = tensor - full(model)
        return Residual(dense, rows(model), np.linalg.norm(left) ** 2), left
    if kind == "imputed":
        mask, model = (
            random_mask(SHAPE),
            planted(SHAPE, 2, seed=5, dtype=tensor.dtype)[1],
        )
        operand = to_block(tensor, mask, dtype).imputed(rows(model))
        return operand, np.where(mask, tensor, full(model))
    return dense, tensor


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "kind",
    [
        "dense",
        "compressed",
        "remainder",
        "imputed",
        "streamed",
        "dask",
        "sparse 0123",
        "sparse 3210",
        "sparse 1302",
        "sparse dask",
    ],
)
def test_contract(kind, dtype):
    operand, tensor = make(kind, planted(SHAPE, 4, 0.5, dtype=dtype)[0], "numpy")
    model = planted(tensor.shape, 3, seed=1, dtype=dtype)[1]
    replacement = rows(planted(tensor.shape, 3, seed=2, dtype=dtype)[1])
    factors = rows(model)
    assert operand.shape == tensor.shape
    assert operand.energy == pytest.approx(np.linalg.norm(tensor) ** 2)
    distance = np.linalg.norm(tensor - full(model)) ** 2
    assert operand.residual(factors) == pytest.approx(distance)
    for mode, product in operand.mttkrps(factors, [0, 1, 2, 3]):
        others = [m for m in range(4) if m != mode]
        spec = (
            "ijkl," + ",".join("r" + "ijkl"[m] for m in others) + "->r" + "ijkl"[mode]
        )
        expected = np.einsum(spec, tensor, *[factors[m].conj() for m in others])
        np.testing.assert_allclose(host(product), expected, atol=1e-9)
        factors[mode] = replacement[mode]


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("mode", range(3))
def test_products_in_every_storage_order(axes, mode):
    tensor = planted((4, 5, 6), 3, 0.5, dtype=complex)[0]
    matrix = planted((2, tensor.shape[mode]), 2, dtype=complex)[0]
    dense = Dense.of(tensor, axes)
    product = dense.multiply(matrix, mode)
    expected = np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)
    np.testing.assert_allclose(product.tensor(), expected)
    others = [m for m in range(3) if m != mode]
    cross = np.tensordot(tensor, expected.conj(), (others, others))
    np.testing.assert_allclose(dense.cross(product, mode), cross)


def test_wrapping_a_transposed_array_copies_nothing():
    tensor = np.zeros((4, 5, 6)).transpose(1, 2, 0)
    assert np.shares_memory(Dense.of(tensor).array, tensor)


@pytest.mark.parametrize("seed", range(30))
def test_blocks_cover_each_entry_once_within_their_budget(seed):
    rng = np.random.default_rng(seed)
    shape, order = rng.integers(1, 9, 3).tolist(), rng.permutation(3).tolist()
    chunks = rng.integers(1, 6, 3).tolist() if seed % 2 else None
    entries = int(rng.integers(1, 200))
    block = block_shape(shape, order, entries, chunks)
    visits = np.zeros(shape)
    for window in windows(shape, block, order):
        visits[window] += 1
    assert (visits == 1).all()
    assert math.prod(block) <= entries


def test_the_blocks_of_a_compression_hold_its_entries():
    operand, tensor = make("compressed", planted(SHAPE, 4, 0.5)[0], "numpy")
    coords, values, _ = nonzeros(operand)
    assert len(values) == tensor.size
    np.testing.assert_allclose(values, tensor[coords])
