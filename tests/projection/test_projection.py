import numpy as np
import pytest
import tensorly as tl
from scipy.optimize import nnls

from tensorly_rcp import project, randomized_parafac
from tests.helpers import SHAPE, host, planted, random_mask

WEIGHTS = np.array([2.0, -0.5, 3.0])


def naive(factors, tensor, mode, mask, solve):
    design = np.einsum("ir,jr,r->ijr", *factors[:mode], *factors[mode + 1 :], WEIGHTS)
    samples = zip(np.moveaxis(tensor, mode, 0), np.moveaxis(mask, mode, 0))
    return np.array([solve(design[seen], sample[seen])[0] for sample, seen in samples])


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("mode", "dtype", "non_negative"),
    [(0, float, False), (1, complex, False), (2, float, True)],
)
def test_scores_are_least_squares(backend, mode, dtype, non_negative, masked):
    tensor, (_, factors) = planted(noise=0.3, dtype=dtype)
    mask = random_mask(hidden=0.6 * masked)
    tensor, mask = (np.take(a, range(7), mode) for a in (tensor, mask))
    given = tl.tensor(np.where(mask, tensor, np.nan))
    scores = project(
        (WEIGHTS, factors),
        given,
        mode,
        mask=mask if masked else None,
        non_negative=non_negative,
    )
    assert tl.is_tensor(scores)
    expected = naive(
        factors, tensor, mode, mask, nnls if non_negative else np.linalg.lstsq
    )
    np.testing.assert_allclose(host(scores), expected, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_float32_at_any_scale(scale):
    tensor, (_, factors) = planted()
    scores = project(
        (np.full(3, scale), factors), (tensor * scale).astype("float32"), -1
    )
    assert scores.dtype == "float32"
    np.testing.assert_allclose(scores, factors[2], atol=1e-5)


@pytest.mark.parametrize("non_negative", [False, True])
def test_an_unobserved_sample_and_an_empty_component_score_zero(non_negative):
    (tensor, (_, factors)), mask = planted(positive=True), random_mask()
    mask[2] = False
    model = (np.array([1.0, 1.0, 0.0]), factors)
    with pytest.warns(UserWarning, match="mode 0"):
        scores = project(model, tensor, 0, mask=mask, non_negative=non_negative)
    assert not scores[2].any() and not scores[:, 2].any() and scores.any()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"tensor": np.ones((5, 20, 17))}, "tensor has shape"),
        ({"tensor": np.ones((20, 18))}, "keep mode 0"),
        ({"tensor": np.full(SHAPE, np.nan)}, "NaN"),
        ({"mode": 3}, "mode"),
        ({"cp": "model"}, "cp"),
        ({"mask": np.zeros(SHAPE)}, "mask"),
        ({"tensor": np.ones(SHAPE, complex), "non_negative": True}, "non_negative"),
    ],
)
def test_bad_input(change, name):
    tensor, cp = planted()
    with pytest.raises((ValueError, TypeError), match=name):
        project(**{"cp": cp, "tensor": tensor, "mode": 0} | change)


def test_a_component_that_has_vanished_scores_zero():
    tensor, (_, factors) = planted(noise=0.1)
    shrunk = [factor * [1, 1, 1e-9] for factor in factors]
    scores = project((None, shrunk), tensor, 0)
    expected = project((None, [factor[:, :2] for factor in factors]), tensor, 0)
    np.testing.assert_allclose(scores, np.pad(expected, [(0, 0), (0, 1)]), atol=1e-12)


@pytest.mark.parametrize("own", [0, 1e30])
def test_a_component_that_is_only_scaled_oddly_keeps_its_scores(own):
    tensor, (_, (first, second, third)) = planted()
    model = (None, [first * [1, 1, own], second * [1, 1, 1e-30], third])
    np.testing.assert_allclose(project(model, tensor, 0), first * [1, 1, 1e30])


@pytest.mark.parametrize(
    "options",
    [{}, {"normalize_factors": True}, {"non_negative": True}, {"mask": random_mask()}],
    ids=list("pnsm"),
)
def test_a_model_that_a_penalty_has_shrunk_away_scores_zero(options):
    tensor = (1e-6 * planted(noise=0.1)[0]).astype("float32")
    cp = randomized_parafac(tensor, 3, l2_reg=1e-4, random_state=0, **options)
    assert not project(cp, tensor, 0).any()


def test_samples_may_be_far_larger_than_the_fitted_ones():
    tensor = planted()[0]
    cp = randomized_parafac(tensor, 3, random_state=0)
    np.testing.assert_allclose(project(cp, 1e20 * tensor, 0), 1e20 * cp.factors[0])


def test_a_huge_sample_leaves_the_others_their_scores_under_a_noisy_model():
    tensor = planted(noise=1.0)[0]
    cp = randomized_parafac(tensor, 3, n_starts=1, random_state=0)
    before = project(cp, tensor, 0)
    tensor[0] *= 1e20
    np.testing.assert_allclose(project(cp, tensor, 0)[1:], before[1:])
