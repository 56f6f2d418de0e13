"""A default fit keeps every component that a fit from the planted model keeps."""

import numpy as np
import pytest
from scipy.sparse import coo_array

from tensorly_rcp import randomized_parafac
from tests import families
from tests.helpers import full, planted, random_mask
from tests.problems import add_noise


@pytest.mark.parametrize(
    ("family", "fit", "seed"),
    [
        ("graded", "masked", 1),
        ("graded", "shared mask", 0),
        ("graded", "shared mask", 1),
        ("graded", "listed", 0),
        ("graded", "weighted", 0),
        ("graded", "robust", 1),
        ("offset", "masked", 0),
        ("offset", "denoised", 0),
        ("many modes", "masked", 0),
        ("many modes", "complete", 0),
        # Imputation misleads the search on these.
        ("many modes", "masked", 1007),
        ("collinear", "masked", 1022),
    ],
)
def test_no_component_is_lost(family, fit, seed):
    case = families.problem(family, fit, seed)
    found = families.distance(randomized_parafac, case, random_state=seed)
    assert found < families.LOST * families.from_truth(randomized_parafac, case)


@pytest.mark.parametrize(
    "options",
    [{}, {"n_starts": 1}, {"init": "svd"}, {"n_starts": 1, "callback": lambda *_: 0}],
    ids=["default", "one start", "svd", "callback"],
)
def test_a_weak_component_survives_any_kind_of_start(options):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        factors = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (50, 40, 30)]
        tensor = add_noise(full((np.array([1, 0.3, 0.05]), factors)), 0.1, rng)
        mask = rng.random(tensor.shape) < 0.5
        cp = randomized_parafac(
            tensor, 3, mask=mask, normalize_factors=True, random_state=seed, **options
        )
        np.testing.assert_allclose(np.sort(cp.weights), [0.05, 0.3, 1], rtol=0.1)


@pytest.mark.parametrize(
    ("shape", "offset", "hidden"),
    [((12, 11, 10, 9), 1e4, 0.3), ((8, 7, 7, 6, 6), 1e3, 0.3), ((7,) * 5, 1e5, 0)],
)
def test_a_signal_on_a_large_offset_is_kept(shape, offset, hidden):
    tensor, truth = planted(shape, 3, 0.3)
    signal, mask = full(truth), random_mask(shape, hidden) if hidden else None
    offset *= signal.std()
    cp = randomized_parafac(tensor + offset, 4, mask=mask, random_state=0)
    assert np.linalg.norm(full(cp) - offset - signal) < 0.06 * np.linalg.norm(signal)


@pytest.mark.parametrize("rank", [3, 10])
@pytest.mark.parametrize("seed", range(3))
def test_scattered_entries_are_fitted_as_well_as_by_the_largest(rank, seed):
    rng, shape = np.random.default_rng(seed), (15, 12, 18, 19, 12)
    values = rng.uniform(0.5, 3, 20)
    coords = np.unravel_index(rng.choice(np.prod(shape), 20, False), shape)
    tensor = coo_array((values, coords), shape=shape)
    kept = np.sqrt(np.sort(values**2)[:-rank].sum() / (values @ values))
    cp = randomized_parafac(tensor, rank, random_state=seed)
    assert cp.report.relative_error < 1.005 * kept


@pytest.mark.parametrize(("fit", "seed"), [("shared mask", 9), ("listed", 22)])
def test_a_swamp_is_left_from_the_estimate_of_the_solution(fit, seed):
    case = families.problem("collinear", fit, seed)
    found = families.distance(randomized_parafac, case, random_state=seed)
    assert found < families.LOST * families.from_truth(randomized_parafac, case)
