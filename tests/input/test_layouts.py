"""In any layout or chunking, we read what the library's own dense copy holds."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
import sparse

from tensorly_rcp import project, randomized_parafac
from tensorly_rcp._input.containers import open_container
from tensorly_rcp._operands.blocks import whole
from tests.helpers import error, host, planted
from tests.sparse.containers import listed

SHAPE = (8, 6, 6)
TENSOR, TRUTH = planted(SHAPE, 2)


def assert_reads_as(array, expected):
    container, expected = open_container(array, "tensor"), host(expected)
    np.testing.assert_array_equal(
        container.read_filled(whole(expected.shape)), expected
    )
    everywhere = list(np.indices(expected.shape).reshape(expected.ndim, -1))
    np.testing.assert_array_equal(container.at(everywhere), expected.ravel())


def chunked_at_random(array, rng):
    """Each mode is cut twice at one place, which leaves a chunk of length zero."""
    cuts = [np.sort([0, n, *[rng.integers(n + 1)] * 2]) for n in array.shape]
    return dask.array.from_array(array, [tuple(np.diff(c).tolist()) for c in cuts])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("store", [np.asarray, sparse.COO])
def test_any_chunking(store, seed):
    rng = np.random.default_rng(seed)
    values, observed = rng.standard_normal(SHAPE), rng.random(SHAPE) < 0.7
    tensor, mask = (chunked_at_random(store(a), rng) for a in (values, observed))
    assert_reads_as(tensor, values)
    for lazy, dense in [(None, None), (mask, observed)]:
        np.testing.assert_allclose(
            project(TRUTH, tensor, 0, mask=lazy), project(TRUTH, values, 0, mask=dense)
        )


def test_an_empty_chunk_loses_no_slice():
    tensor = dask.array.from_array(sparse.COO(TENSOR), chunks=((0, 1, 7), 6, 6))
    cp = randomized_parafac(tensor, 2, init=TRUTH, n_iter_max=2)
    assert error(TENSOR, cp) < 1e-7


@pytest.mark.parametrize("n_batch, n_dense", [(0, 0), (2, 0), (1, 1), (0, 2)])
def test_any_layout_of_bcoo(n_batch, n_dense):
    from jax.experimental.sparse import BCOO

    rng, shape = np.random.default_rng(n_batch), [3, 4, 5]
    if n_batch or n_dense:
        # Longer than the type of the indices can count.
        shape[-1 if n_dense else 0] = 300
    batch, lengths = shape[:n_batch], shape[n_batch : 3 - n_dense]
    for own_data, own_indices in [(True, True), (False, True), (True, False)]:
        sizes = [
            (*(n if own else 1 for n in batch), 6) for own in (own_data, own_indices)
        ]
        data = rng.integers(1, 9, (*sizes[0], *shape[3 - n_dense :])).astype("float32")
        # Some are repeated, and some are padding.
        indices = rng.integers(np.add(lengths, 1), size=(*sizes[1], len(lengths)))
        array = BCOO((data, indices.astype("uint8")), shape=shape)
        assert_reads_as(array, array.todense())


def test_a_batch_of_bcsr_and_a_padded_mask():
    from jax.experimental.sparse import BCOO, BCSR

    # The second member of the batch ends in padding.
    data, columns = np.ones((2, 2), "float32"), np.array([[0, 2], [1, 0]])
    batch = BCSR((data, columns, np.array([[0, 1, 2], [0, 1, 1]])), shape=(2, 2, 3))
    assert_reads_as(batch, [[[1, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 0, 0]]])
    mask = BCOO((np.ones(2, bool), np.array([[0, 1], [2, 2]])), shape=(2, 2))
    assert_reads_as(mask, [[False, True], [False, False]])


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support")
def test_any_layout_of_torch():
    import torch

    # The members of a batch must store equally many entries.
    dense = torch.tensor(TENSOR * np.kron(np.eye(3), np.ones((2, 2))))
    for array in [
        *(dense.to_sparse(modes) for modes in (1, 2, 3)),
        dense.to_sparse().permute(2, 0, 1),
        dense.to_sparse_csr(),
        dense.to_sparse_csc(),
        dense.to_sparse_csr(dense_dim=1),
        dense[0].to_sparse_bsr((2, 3)),
        dense[0].to_sparse_bsc((3, 2)),
    ]:
        assert_reads_as(array, array.to_dense())


def test_any_layout_of_scipy_and_pydata():
    values = np.where(TENSOR > 0, TENSOR, 0)
    for form in ["csr", "csc", "lil", "dok", "bsr", "dia"]:
        assert_reads_as(scipy.sparse.coo_array(values[0]).asformat(form).T, values[0].T)
    assert_reads_as(sparse.DOK(values), values)
    assert_reads_as(sparse.GCXS(values, compressed_axes=(0, 2)), values)


@pytest.mark.parametrize("step", [2, -1])
@pytest.mark.parametrize("kind", ["scipy", "pydata", "pyttb"])
def test_stored_values_that_are_a_strided_view(kind, step):
    tensor, truth = planted(SHAPE, 2, dtype=complex)
    values = np.repeat(tensor.ravel(), abs(step))[:: np.sign(step)].copy()[::step]
    array = listed(np.nonzero(tensor), values, SHAPE, kind)
    for mask in (None, sparse.COO(tensor != 0)):
        np.testing.assert_allclose(project(truth, array, 0, mask=mask), truth[1][0])
