"""A hundred refits must not keep a hundred copies of the data."""

import tracemalloc

import numpy as np

from tensorly_rcp import bootstrap


def test_refits_stay_within_max_memory():
    tensor, budget = np.random.default_rng(0).random((100, 50, 40)), 6_000_000
    tracemalloc.start()
    bootstrap(tensor, 2, n_resamples=10, l2_reg=0.1, n_iter_max=3, max_memory=budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget
