"""The bookkeeping of sparse entries, against NumPy's plain way."""

import numpy as np
import pytest

from tensorly_rcp._operands.sparse import indexing


@pytest.mark.parametrize("bits", [20, 53, 54, 55, 63])
def test_keys_sort_on_both_sides_of_what_packs_into_a_word(bits):
    key = np.random.default_rng(bits).integers(2**bits, size=1000)
    np.testing.assert_array_equal(key[indexing.sorting(key)], np.sort(key))


@pytest.mark.parametrize("length", [150, 1000])
@pytest.mark.parametrize("stride", [1, 1024])
def test_a_sample_estimates_the_number_of_distinct_positions(length, stride):
    coords = stride * np.random.default_rng(0).integers(length, size=(2, 100_000))
    lengths, count = [stride * length] * 2, np.unique(coords, axis=1).shape[1]
    assert indexing.distinct(coords, lengths) == count
    assert indexing.distinct(coords, lengths, 10_000) == pytest.approx(count, rel=0.05)
