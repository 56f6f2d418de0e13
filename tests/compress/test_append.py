import numpy as np
import pytest
import tensorly as tl
from scipy.sparse import coo_array

from tensorly_rcp import compress, randomized_parafac, rank_sweep
from tests.helpers import RANK, CountingSource, congruence, error, full, planted, wide

TENSOR, TRUTH = planted((24, 20, 60), noise=0.1)
FIRST = compress(TENSOR[..., :20], RANK, n_oversamples=4, random_state=0)


def direct_error(tensor, small):
    return np.linalg.norm(tensor - wide(small.to_tensor())) / np.linalg.norm(tensor)


def in_batches(tensor, mode, cuts, **options):
    first, *batches = np.split(tensor, cuts, mode)
    small = compress(first, RANK, n_oversamples=4, random_state=0, **options)
    for batch in batches:
        small = small.append(batch, mode)
    return small


def test_as_good_as_one_compression(backend):
    small = in_batches(TENSOR, -1, [20, 40])
    assert tl.is_tensor(small.core) and small.shape == TENSOR.shape
    assert tuple(small.core.shape) == (7, 7, 7)
    assert small.error == pytest.approx(direct_error(TENSOR, small), rel=0.01)
    tl.set_backend("numpy")
    assert small.error < 1.01 * compress(TENSOR, RANK, n_oversamples=4).error


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(
    ("shape", "mode"), [((40, 30), 0), ((20, 30, 4), 1), ((9, 3, 10, 30), 3)]
)
def test_an_exact_tensor_stays_exact(shape, mode, dtype):
    tensor, _ = planted(shape, dtype=dtype)
    small, bound = in_batches(tensor, mode, [10, 11, 14]), 1e3 * np.finfo(dtype).eps
    assert small.core.dtype == dtype
    assert small.core.shape == tuple(min(length, 7) for length in shape)
    assert max(small.error, direct_error(tensor, small)) < bound
    for basis in (basis for basis in small.bases if basis is not None):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(7), atol=bound)


def test_a_weak_component_that_begins_later_is_found():
    weights, factors = np.array([1, 0.5, 1e-4]), planted((24, 20, 60))[1][1]
    factors[2][:40, 2] = 0
    small = in_batches(full((weights, factors)), 2, [20, 30, 40, 50])
    assert congruence(randomized_parafac(small, RANK), (weights, factors)) > 0.9999


@pytest.mark.parametrize(("first", "modes", "core"), [(1, None, 7), (10, [0, 1], 10)])
def test_a_mode_that_was_left_alone_has_room_for_the_rank(first, modes, core):
    small = in_batches(TENSOR, 2, [first, first + 2, 30], modes=modes)
    assert small.core.shape == (7, 7, core) and direct_error(TENSOR, small) < 0.1


@pytest.mark.parametrize(
    "sizes", [(1e-200, 1e-200), (1e-150, 1e150), (1e150, 1), (0, 1e-200), (1e-200, 0)]
)
def test_parts_of_any_scale(sizes):
    clean = full(TRUTH) * np.repeat(sizes, 30)
    small = in_batches(clean, 2, [30])
    assert small.error < 1e-12
    assert np.abs(small.to_tensor() - clean).max() < 1e-12 * np.abs(clean).max()


@pytest.mark.parametrize("wrap", [CountingSource, coo_array, np.asfortranarray])
def test_any_container_and_no_change_to_the_old(wrap):
    before = FIRST.to_tensor()
    small = FIRST.append(wrap(TENSOR[..., 20:]), 2)
    assert direct_error(TENSOR, small) < 0.1
    np.testing.assert_array_equal(FIRST.to_tensor(), before)


@pytest.mark.parametrize(
    ("slices", "mode", "message"),
    [
        (TENSOR[1:], 2, r"slices has shape \(23, 20, 60\).*\(24, 20, 20\)"),
        (TENSOR[..., 0], 2, r"slices has shape \(24, 20\).*\(24, 20, 20\)"),
        (TENSOR[..., :0], 2, "one or more slices"),
        (TENSOR, 3, "mode 3"),
        (np.ma.masked_less(TENSOR, 0), 2, "slices has missing entries"),
        (TENSOR * np.nan, 2, "NaN"),
    ],
)
def test_refusals(slices, mode, message):
    with pytest.raises(ValueError, match=message):
        FIRST.append(slices, mode)


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize(("dtype", "scale"), [("complex128", 1), ("float64", 1e-120)])
def test_a_shorter_start_gets_its_rows_by_projection(backend, dtype, scale):
    tensor, (_, factors) = planted((24, 20, 60), dtype=dtype)
    weights = scale * np.array([2.0, -1.0, 1e-6])
    tensor = full((weights, factors))
    # The last component has vanished.
    padded = [np.c_[factor, np.zeros(len(factor))] for factor in factors]
    start = np.append(weights, 0), [padded[0], padded[1][:5], padded[2]]
    small = compress(tensor, 4, random_state=0)
    cp = randomized_parafac(small, 4, init=start, n_iter_max=0)
    assert np.abs(full(cp) - tensor).max() < 1e-10 * np.abs(tensor).max()


@pytest.mark.parametrize("options", [{}, {"non_negative": True}])
def test_an_updated_model_is_as_good_as_a_refit(options):
    tensor, _ = planted((24, 20, 50), noise=0.1, positive=True)
    first, *batches = np.split(tensor, range(10, 50, 8), 2)
    small = compress(first, RANK, random_state=0)
    cp = randomized_parafac(small, RANK, random_state=0, **options)
    for batch in batches:
        small = small.append(batch, 2)
        cp = randomized_parafac(small, RANK, init=cp, n_iter_max=10, **options)
    refit = randomized_parafac(tensor, RANK, random_state=0, **options)
    assert error(tensor, cp) < 1.01 * error(tensor, refit)
    assert congruence(cp, refit) > 0.99
    assert rank_sweep(small, [2, 3, 4], random_state=0).suggested_rank == RANK


@pytest.mark.parametrize(
    ("tensor", "rows"),
    [(TENSOR, (24, 20, 20)), (FIRST, (24, 19, 19)), (FIRST, (24, 20, 21))],
)
def test_any_other_start_is_refused(tensor, rows):
    start = None, [np.ones((length, RANK)) for length in rows]
    with pytest.raises(ValueError, match="init has factors of shapes"):
        randomized_parafac(tensor, RANK, init=start)
