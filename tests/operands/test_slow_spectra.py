"""A source whose spectra decay slowly is fitted as well as the same array."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tensorly_rcp import compress, randomized_parafac
from tests.helpers import RANK, CountingSource, error, full, planted


def images(count=300, side=32):
    """Independent random fields with detail at every scale, as in photographs."""
    rng = np.random.default_rng(0)
    return sum(
        width
        * gaussian_filter(rng.standard_normal((count, side, side)), (0, width, width))
        for width in (0.5, 1, 2, 4)
    )


def spikes():
    """Few counts in each entry, with more components than are fitted."""
    rng = np.random.default_rng(0)
    factors = [rng.gamma(0.5, size=(length, 15)) for length in (20, 60, 400)]
    return rng.poisson(full((1 / np.arange(1, 16), factors))).astype(float)


@pytest.mark.parametrize(
    ("build", "rank", "passes"),
    [
        # The stack's own mode loses most, so the third pass leaves it whole.
        (lambda: images(side=48), 10, 3),
        # That fits only with narrower bases, and then not at all.
        (lambda: images(600, 32), 10, 3),
        (images, 14, None),
        (spikes, 4, 4),
    ],
)
def test_three_quarters_of_the_size_in_memory(build, rank, passes):
    tensor = build()
    source, budget = CountingSource(tensor), 0.75 * tensor.nbytes
    cp = randomized_parafac(source, rank, max_memory=budget, random_state=0)
    in_memory = randomized_parafac(tensor, rank, random_state=0)
    assert source.passes == passes if passes else source.passes > 4
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))
    assert error(tensor, cp) < 1.005 * error(tensor, in_memory)


def test_a_large_mean_hides_no_direction_in_single_precision():
    tensor, truth = planted((90, 80, 70), noise=0.1)
    source = CountingSource((tensor + 1000).astype("float32"))
    cp = randomized_parafac(source, RANK + 1, max_memory="2MB", random_state=0)
    in_memory = randomized_parafac(tensor + 1000, RANK + 1, random_state=0)
    clean = full(truth) + 1000
    assert error(clean, cp) < 1.02 * error(clean, in_memory)


def test_a_second_power_iteration_when_no_projection_fits():
    tensor = gaussian_filter(np.random.default_rng(0).standard_normal((60,) * 3), 1.5)
    options = {"max_memory": "900kB", "n_oversamples": 6, "random_state": 0}
    cp = randomized_parafac(CountingSource(tensor), 10, n_iter_max=2, **options)
    once, twice = (
        compress(CountingSource(tensor), 10, n_power_iter=count, **options).error
        for count in (1, 2)
    )
    assert cp.report.compression_error == pytest.approx(twice) and twice < 0.99 * once
