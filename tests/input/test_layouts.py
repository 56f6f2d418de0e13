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
from tests.sparse.containers import KINDS, listed

SHAPE = (8, 6, 6)
TENSOR, TRUTH = planted(SHAPE, 2)


def assert_reads_as(array, expected):
    container, expected = open_container(array, "tensor"), host(expected)
    np.testing.assert_array_equal(container.read_filled(whole(expected.shape)), expected)
    everywhere = list(np.indices(expected.shape).reshape(expected.ndim, -1))
    np.testing.assert_array_equal(container.at(everywhere), expected.ravel())


def chunked_at_random(array, rng):
    """Each mode is cut twice at one place, which leaves a chunk of length zero."""
    cuts = [np.sort([0, n, *[rng.integers(n + 1)] * 2]) for n in array.shape]
    return dask.array.from_array(array, [tuple(np.diff(c).tolist()) for c in cuts])


@pytest.mark.parametrize("seed", range(4))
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
