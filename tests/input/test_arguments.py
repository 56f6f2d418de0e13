"""Bad input is refused by name."""

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from tensorly.cp_tensor import validate_cp_rank

from tensorly_rcp import compress, randomized_parafac, rank_sweep, split_half
from tensorly_rcp._input.arguments import checks as check
from tests.helpers import RANK, SHAPE, CountingSource, planted

START = planted()[1]
BAD_OPTIONS = {
    "rank": [0, -1, 2.5, True, "all", None, [2, 2, 2], np.nan, 10**6, 10**30],
    "method": ["ALS", None],
    "n_oversamples": [-1, 1.5, [1, 2], "many"],
    "n_power_iter": [-1, True],
    "compress_modes": [[3], [-4], [0, 0], 1, [0.0]],
    "sketch": ["normal"],
    "init": [
        "nndsvd",
        None,
        planted(rank=2)[1],
        planted((24, 20))[1],
        planted((24, 20, 17))[1],
        planted(dtype=complex)[1],
        (np.ones(2), START[1]),
        (np.full(3, np.nan), START[1]),
    ],
    "n_starts": [0],
    "n_iter_max": [-1, 2.0],
    "tol": [-1, np.nan, "small"],
    "n_refine": [-1],
    "mask": [
        np.ones((24, 20)),
        np.full(SHAPE, -0.5),
        np.full(SHAPE, np.inf),
        np.full(SHAPE, 1j),
        np.ones((1, *SHAPE)),
        np.zeros(SHAPE),
        np.full(SHAPE, np.nan),
        "yes",
    ],
    "non_negative": [[5], "yes", 1],
    "fixed_modes": [[0], [7]],
    "l2_reg": [-1, np.inf],
    "normalize_factors": ["no"],
    "random_state": [-1, "seed", 1.5],
    "callback": [3],
    "max_memory": [0, -5, "lots", "2 parsecs", True, [1]],
}


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name, values in BAD_OPTIONS.items() for value in values],
    ids=lambda value: str(value)[:16],
)
def test_bad_options(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        randomized_parafac(planted()[0], **{"rank": RANK, name: value})


@pytest.mark.parametrize("function", [randomized_parafac, compress])
@pytest.mark.parametrize(
    "tensor",
    [
        np.zeros((0, 3, 3)),
        np.ones(5),
        3.0,
        None,
        "data.npy",
        [["a", "b"], ["c", "d"]],
        [[1, 2], [3]],
        np.zeros((2, 2), "datetime64[s]"),
        scipy.sparse.coo_array(np.ones(4)),
    ],
    ids=lambda value: repr(value)[:16],
)
def test_bad_tensors(function, tensor):
    with pytest.raises((ValueError, TypeError), match="tensor"):
        function(tensor, 2)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_nan_and_infinity_are_counted_and_the_remedy_shown(backend, dtype):
    tensor, _ = planted(dtype=dtype)
    tensor[3, 4, 5], tensor[9, 0, :2] = np.nan, np.inf
    message = r"3 NaN or infinite .*\(3, 4, 5\).*mask=np.isfinite\(tensor\)"
    with pytest.raises(ValueError, match=message):
        randomized_parafac(tl.tensor(tensor), RANK)


def test_an_impossible_rank_is_refused_with_the_limit_before_any_read():
    source = CountingSource(planted()[0])
    with pytest.raises(ValueError, match=r"rank=1000000 needs .* limit is rank=\d+"):
        randomized_parafac(source, 10**6)
    assert source.entries_read == 0


def test_compress_refuses_hidden_entries():
    with pytest.raises(ValueError, match="tensor has missing entries"):
        compress(np.ma.masked_greater(planted()[0], 1), RANK)


def test_a_fractional_rank_is_tensorlys_and_does_not_overflow():
    for fraction in ("same", 1.0, 0.5, 0.37, 0.1):
        assert check.rank(fraction, (9, 8, 7)) == validate_cp_rank((9, 8, 7), fraction)
    assert check.rank(4e-14, (100_000,) * 4) == 10


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n_starts", lambda x, n: randomized_parafac(x, 1, n_starts=n)),
        ("n_starts", lambda x, n: rank_sweep(x, [1], n_starts=n)),
        ("n_splits", lambda x, n: split_half(x, 1, n_splits=n)),
        ("ranks", lambda x, n: rank_sweep(x, range(1, n + 1))),
        ("ranks", lambda x, n: rank_sweep(x, (1 for _ in range(n)))),
    ],
)
def test_an_absurd_number_of_fits_is_refused_before_the_data_is_read(name, call):
    # Without the limit, reading the data fails, and so the fits do not start either.
    unreadable = CountingSource(np.ones((4, 3, 2)), fails_at=(0, 0, 0))
    with pytest.raises(ValueError, match=f"{name} .* at most 100,000"):
        call(unreadable, 100_001)
