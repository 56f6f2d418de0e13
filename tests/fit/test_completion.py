"""Fits with few entries observed, with structured gaps, and with weights."""

import numpy as np
import pytest
import tensorly as tl
from scipy.sparse import coo_array
from tensorly.decomposition import parafac

from tensorly_rcp import randomized_parafac
from tests import problems
from tests.helpers import RANK, SHAPE, error, full, planted, random_mask


@pytest.mark.parametrize(
    ("shape", "rank", "observed", "positive"),
    [((110, 100, 90), 3, 0.01, False), ((70, 60, 50), 4, 0.04, True)],
)
@pytest.mark.parametrize("n_starts", ["auto", 1])
def test_few_entries_observed(shape, rank, observed, positive, n_starts):
    tensor, truth = planted(shape, rank, 0.1, positive=positive)
    mask = random_mask(shape, 1 - observed)
    options = {"mask": mask, "n_starts": n_starts, "random_state": 0}
    cp = randomized_parafac(tensor * mask, rank, **options)
    assert error(tensor, cp, mask) < error(tensor, truth, mask)
    assert error(tensor, cp, ~mask) < 0.12 and cp.report.converged


@pytest.mark.parametrize("method", ["als", "bcd"])
@pytest.mark.parametrize("non_negative", [False, True])
def test_each_method_and_constraint_with_most_entries_hidden(method, non_negative):
    (tensor, truth), mask = planted(noise=0.05, positive=True), random_mask(hidden=0.85)
    options = {"method": method, "non_negative": non_negative, "random_state": 0}
    cp = randomized_parafac(tensor * mask, RANK, mask=mask, **options)
    assert error(tensor, cp, mask) < error(tensor, truth, mask)
    assert not non_negative or min(factor.min() for factor in cp.factors) >= 0


def test_spectra_are_continued_under_scatter_bands():
    emission, excitation = np.linspace(280, 600, 160), np.linspace(240, 450, 70)

    def peaks(axis, centres, widths):
        return np.exp(-0.5 * ((axis[:, None] - np.array(centres)) / widths) ** 2)

    rng = np.random.default_rng(0)
    factors = [
        rng.random((200, 4)),
        peaks(emission, [340, 400, 450, 510], [25, 30, 35, 40]),
        peaks(excitation, [275, 310, 350, 390], [18, 22, 25, 28]),
    ]
    clean = full((None, factors))
    tensor = clean + 0.01 * np.sqrt(np.mean(clean**2)) * rng.normal(size=clean.shape)
    mask = emission[:, None] >= excitation + 15
    mask = mask & (abs(emission[:, None] - 2 * excitation) > 15)
    cp = randomized_parafac(tensor * mask, 4, mask=mask, random_state=0)
    assert error(tensor, cp, mask) < error(tensor, (None, factors), mask)
    assert error(tensor, cp, ~mask) < 0.15


def test_hidden_fibres_of_real_data_are_predicted_as_well_as_by_tensorly():
    tensor = tl.datasets.load_covid19_serology().tensor
    mask = np.broadcast_to(random_mask((1, 6, 11), 0.15), tensor.shape)
    ours = randomized_parafac(tensor * mask, 6, mask=mask, random_state=0)
    theirs = parafac(tensor * mask, 6, mask=mask, random_state=0)
    assert error(tensor, ours, ~mask) < 1.05 * error(tensor, theirs, ~mask)


def test_weights_discount_noisy_entries_as_well_as_hiding_them(backend):
    clean, quiet = planted()[0], random_mask(hidden=0.2)
    sigma = np.where(quiet, 0.05, 5.0)
    tensor = clean + sigma * np.random.default_rng(0).standard_normal(SHAPE)
    weighted, hidden = (
        randomized_parafac(tensor, RANK, mask=mask, n_starts=2, random_state=0)
        for mask in (sigma**-2, quiet)
    )
    assert error(clean, weighted) < 1.02 * error(clean, hidden) < 0.006
    left = np.linalg.norm((tensor - full(weighted)) / sigma)
    expected = left / np.linalg.norm(tensor / sigma)
    assert weighted.report.relative_error == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_the_weights_changes_nothing(scale):
    tensor = planted(noise=0.2)[0]
    weights = np.random.default_rng(0).random(SHAPE)
    first, second = (
        randomized_parafac(tensor, RANK, mask=weights * s, random_state=0)
        for s in (1, scale)
    )
    np.testing.assert_allclose(full(first), full(second), atol=1e-6)


@pytest.mark.parametrize("gaps", ["scattered", "fibres", "band"])
def test_large_data_with_few_gaps_reaches_the_noise_floor(gaps):
    shape, rng = (130, 120, 110), np.random.default_rng(0)
    truth = (None, [rng.random((length, 10)) for length in shape])
    tensor = full(truth) + 0.01 * rng.standard_normal(shape)
    rows, columns = np.ogrid[0:1:120j, 0:1:110j]
    # Filling alone settles on a wrong model under the band.
    masks = {"scattered": random_mask(shape), "fibres": random_mask(shape[1:])}
    mask = masks.get(gaps, (rows - columns) % 1 > 0.3)
    cp = randomized_parafac(tensor * mask, 10, mask=mask, random_state=0)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
    assert cp.report.relative_error < error(tensor, truth, mask)


@pytest.mark.parametrize("seed", [9, 10])
def test_narrow_bands_need_more_than_one_start_even_with_many_entries(seed):
    tensor, mask, truth = problems.incomplete("bands", seed)
    rank = truth[1][0].shape[1]
    cp = randomized_parafac(tensor * mask, rank, mask=mask, random_state=seed)
    assert error(tensor, cp, mask) < error(tensor, truth, mask)


def relative_noise(factors, floor):
    """Noise of 2% of each entry, its inverse variances, and the planted error."""
    signal = full((None, factors))
    sigma = 0.02 * (abs(signal) + floor * abs(signal).mean())
    noise = np.random.default_rng(0).standard_normal(signal.shape)
    tensor = signal + sigma * noise
    return tensor, sigma**-2, np.linalg.norm(noise) / np.linalg.norm(tensor / sigma)


def test_weight_on_small_entries_makes_no_term_dearer(backend):
    tensor, weights, floor = relative_noise(planted()[1][1], 1e-3)
    cp = randomized_parafac(tensor, 3, mask=weights, random_state=0)
    assert cp.report.relative_error < floor


@pytest.mark.parametrize("weight", [1e6, 1e9])
def test_one_heavy_entry_makes_no_term_dearer(weight):
    tensor, truth = planted(noise=0.02, positive=True)
    weights = np.ones(tensor.shape)
    weights[3, 4, 5] = weight
    cp = randomized_parafac(tensor, 3, mask=weights, random_state=0)
    assert error(tensor, cp) < 1.01 * error(tensor, truth)


@pytest.mark.parametrize("kind", ["memory", "source", "list"])
def test_weights_that_hide_the_peaks_do_not_spoil_the_start(kind):
    centres = np.random.default_rng(0).random((3, 4))
    grids = [np.linspace(0, 1, length)[:, None] for length in (30, 25, 20)]
    peaks = [np.exp(-(((grid - c) / 0.2) ** 2)) for grid, c in zip(grids, centres)]
    tensor, weights, floor = relative_noise(peaks, 1e-3)
    if kind == "list":
        tensor, weights = coo_array(tensor), coo_array(weights)
    budget = "400kB" if kind == "source" else None
    cp = randomized_parafac(tensor, 4, mask=weights, max_memory=budget, random_state=0)
    assert cp.report.relative_error < 1.01 * floor
