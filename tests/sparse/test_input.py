"""Each library's sparse arrays mean what their dense copies do."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
import xarray

import tensorly_rcp as rcp
from tensorly_rcp._input.containers import open_container
from tensorly_rcp._operands.blocks import whole
from tests.helpers import RANK, SHAPE, error, host
from tests.sparse.containers import KINDS, as_sparse, clusters, listed

TENSOR, _ = clusters()


def read(array):
    container = open_container(array, "tensor")
    return host(container.read(whole(container.shape))[0])


@pytest.mark.parametrize("kind", KINDS)
def test_shuffled_duplicates_fit_as_the_dense_copy_does(kind):
    coords = np.tile(np.nonzero(TENSOR), 2)
    coords = np.random.default_rng(0).permutation(coords, axis=1)
    values = TENSOR[tuple(coords)] / 2
    array = listed(coords, values.copy(), SHAPE, kind)
    # JAX compiles a sweep for each number of terms, and a search tries several.
    options = {"n_starts": 1} if kind == "jax" else {}
    cp = rcp.randomized_parafac(array, RANK, random_state=0, **options)
    dense = rcp.randomized_parafac(TENSOR, RANK, random_state=0)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp), rel=1e-9)
    assert error(TENSOR, cp) == pytest.approx(error(TENSOR, dense), rel=1e-3)
    home = type(cp.factors[0]).__module__
    assert home.startswith(kind if kind in ("torch", "jax") else "numpy")
    after = open_container(array, "tensor")
    np.testing.assert_equal(
        (np.array(after.coords), host(after.array)), (coords, values)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        (3, 1.0, "index 3 in mode 1, which is out of range"),
        (-1, 1.0, "index -1 in mode 1, which is out of range"),
        (2, np.nan, r"1 NaN or infinite entries, the first at index \(1, 2, 0\)"),
        (2, np.inf, "NaN or infinite"),
    ],
)
def test_bad_entries_are_named(kind, index, value, message):
    array = listed([[0, 1], [0, index], [0, 0]], np.array([1, value]), (2, 3, 4), kind)
    if (kind, index) == ("jax", 3):
        # To JAX this is padding.
        np.testing.assert_equal(read(array), np.eye(1, 24).reshape(2, 3, 4))
        return
    with pytest.raises(ValueError, match=message):
        rcp.randomized_parafac(array, 1)


@pytest.mark.parametrize("fill", [1.0, np.nan])
def test_a_fill_value_is_refused(fill):
    array = as_sparse(TENSOR, "pydata")
    array.fill_value = np.float64(fill)
    with pytest.raises(ValueError, match=f"tensor has the fill value {fill}"):
        rcp.randomized_parafac(array, 1)


@pytest.mark.parametrize("form", ["csr", "csc", "lil", "dok", "bsr", "dia"])
def test_scipy_matrices(form):
    matrix = scipy.sparse.coo_matrix(TENSOR[3]).asformat(form)
    best = np.linalg.norm(np.linalg.svd(TENSOR[3])[1][2:]) / np.linalg.norm(TENSOR[3])
    cp = rcp.randomized_parafac(matrix, 2, random_state=0)
    assert error(TENSOR[3], cp) == pytest.approx(best, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
def test_other_layouts_of_torch():
    import torch

    tensor = torch.tensor(TENSOR)
    np.testing.assert_equal(read(tensor.to_sparse(1).requires_grad_()), TENSOR)
    np.testing.assert_equal(read(tensor[3].to_sparse_csr()), TENSOR[3])


def test_padding_of_jax():
    padded = listed([[1, 2], [0, 2]], np.array([5.0, 0.0]), (2, 2), "jax")
    np.testing.assert_equal(read(padded), [[0, 0], [5, 0]])


def test_duplicates_neither_overflow_nor_count_a_boolean_twice():
    coords = [[0, 0], [1, 1]]
    assert read(listed(coords, np.array([200, 200], "uint8"), (1, 2)))[0, 1] == 400
    assert read(listed(coords, np.array([True, True]), (1, 2)))[0, 1] == 1


def test_labels_of_xarray_are_kept():
    array = xarray.DataArray(as_sparse(TENSOR, "pydata"), dims=("a", "b", "c"))
    cp = rcp.randomized_parafac(array, RANK, random_state=0)
    assert {"a", "b", "c"} <= set(cp.to_xarray().dims)


def test_a_bad_chunk_is_placed_in_the_whole_tensor():
    tensor = TENSOR.copy()
    tensor[20, 1, 2] = np.nan
    chunked = dask.array.from_array(tensor, (12, -1, -1))
    chunked = chunked.map_blocks(as_sparse, "pydata", meta=as_sparse(tensor, "pydata"))
    with pytest.raises(ValueError, match=r"first at index \(20, 1, 2\)"):
        rcp.randomized_parafac(chunked, RANK)


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_bound_does_not_take_the_stored_values_for_the_tensor(kind):
    with pytest.raises(TypeError, match="tensor is sparse"):
        rcp.error_bound(as_sparse(np.ones(SHAPE), kind), 2, 2)
