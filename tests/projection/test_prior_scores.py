"""A model that was fitted under a learned prior scores under it."""

import pickle

import numpy as np
import pytest
import tensorly as tl

import tensorly_rcp as rcp
from tensorly_rcp import project, randomized_parafac
from tensorly_rcp._model.noise_level import noise_of
from tests.helpers import RANK, SHAPE, CountingSource, full, host, planted, random_mask

TENSOR, TRUTH = planted(noise=0.3, positive=True)
COUNTS = np.random.default_rng(0).poisson(full(TRUTH)).astype(float)
# Every other sample has no more entries than scores.
MASK = random_mask()
MASK[::2] = False
for row in range(0, SHAPE[0], 2):
    MASK[row].flat[np.random.default_rng(row).choice(MASK[0].size, RANK)] = True


def fit(tensor=TENSOR, rank=RANK, **options):
    options = {"mask": MASK, "n_starts": 1, "random_state": 0} | options
    return randomized_parafac(tensor, rank, **options)


def distance(scores, cp):
    weights, (fitted, *others) = cp
    model, own = (full((weights, [rows, *others])) for rows in (scores, fitted))
    return np.linalg.norm(model - own) / np.linalg.norm(own)


@pytest.mark.parametrize("rank", [RANK, 6])
@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (TENSOR, {}),
        (TENSOR, {"non_negative": True}),
        (planted(noise=0.3, dtype=complex)[0], {}),
        (COUNTS, {"loss": "poisson"}),
        (TENSOR + 30 * random_mask(hidden=0.97, seed=5), {"loss": "robust"}),
    ],
    ids=["plain", "non_negative", "complex", "poisson", "robust"],
)
def test_training_samples_score_as_they_were_fitted(tensor, options, rank):
    cp = fit(tensor, rank, **options)
    scores, plain = (
        project(m, tensor, 0, mask=MASK, **options) for m in (cp, tuple(cp))
    )
    assert distance(scores, cp) < min(0.3, distance(plain, cp) / 2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_scores_are_the_posterior_mean(backend, dtype):
    tensor = planted(noise=0.3, dtype=dtype)[0]
    with tl.backend_context("numpy"):
        cp = fit(tensor, normalize_factors=True)
    weights, (rows, *others) = cp
    widening = np.diag(np.mean(abs(rows) ** 2, axis=0)) / len(rows)
    ridge = noise_of(cp) ** 2 * np.linalg.inv(np.cov(rows.T, bias=True) + widening)
    design = np.einsum("jr,kr,r->jkr", *others, weights)
    scores = host(project(cp, tl.tensor(tensor), 0, mask=MASK))
    for sample, seen, found in zip(tensor, MASK, scores):
        adjoint = design[seen].conj().T
        target = adjoint @ sample[seen] + ridge @ rows.mean(axis=0)
        np.testing.assert_allclose((adjoint @ design[seen] + ridge) @ found, target)


def test_the_noise_level_is_the_planted_one():
    assert noise_of(fit()) == pytest.approx((TENSOR - full(TRUTH)).std(), rel=0.05)


@pytest.mark.parametrize(("tensor", "loss"), [(TENSOR, "squared"), (COUNTS, "poisson")])
def test_the_prior_follows_the_model(tensor, loss, tmp_path):
    cp, options = fit(tensor, loss=loss), {"mask": MASK, "loss": loss}
    expected = full((None, [project(cp, tensor, 0, **options), *cp.factors[1:]]))
    rcp.save_cp(tmp_path / "model", cp)
    reordered = cp.cp_copy()
    reordered.factors = [factor[:, ::-1] for factor in cp.factors]
    for model in (
        rcp.load_cp(tmp_path / "model"),
        pickle.loads(pickle.dumps(cp)),
        cp.normalize(inplace=False),
        cp.flip_signs(1),
        reordered,
    ):
        factors = [project(model, tensor, 0, **options), *model.factors[1:]]
        np.testing.assert_allclose(full((model.weights, factors)), expected, atol=1e-3)


@pytest.mark.parametrize("options", [{"mask": None}, {"stabilize": False}], ids=str)
def test_other_models_score_by_least_squares(options, tmp_path):
    rcp.save_cp(tmp_path / "model", fit(**options))
    cp = rcp.load_cp(tmp_path / "model")
    own, plain = (project(model, TENSOR, 0, mask=MASK) for model in (cp, tuple(cp)))
    np.testing.assert_array_equal(own, plain)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize(("size", "dtype"), [(1e-200, float), (1e25, "float32")])
def test_any_units(size, dtype, loss):
    def restored(size, dtype):
        tensor = (size * COUNTS).astype(dtype)
        cp = fit(tensor, loss=loss, n_iter_max=20, tol=0)
        scores = project(cp, tensor, 0, mask=MASK, loss=loss)
        return full((None, [scores, *cp.factors[1:]])) / size

    np.testing.assert_allclose(restored(size, dtype), restored(0.3, float), atol=0.01)


def test_a_source_is_read_once():
    cp, source = fit(), CountingSource(TENSOR)
    scores = project(cp, source, 0, mask=MASK, max_memory="200kB")
    np.testing.assert_allclose(scores, project(cp, TENSOR, 0, mask=MASK))
    assert source.passes == 1


def test_one_fitted_sample_does_not_pin_the_scores():
    cp = fit(TENSOR[1:2], mask=MASK[1:2])
    scores = project(cp, 3 * full(cp), 0, mask=MASK[1:2])
    assert distance(scores / 3, cp) < 0.05


def test_an_unobserved_sample_gets_the_mean_scores():
    cp, mask = fit(), MASK & (np.arange(SHAPE[0]) > 0)[:, None, None]
    with pytest.warns(UserWarning, match="mode 0"):
        scores = project(cp, TENSOR, 0, mask=mask)
    np.testing.assert_allclose(scores[0], cp.factors[0].mean(axis=0))


def test_the_transformer_fills_gaps_within_the_range_of_the_data():
    samples = np.where(MASK, TENSOR, np.nan)
    scorer = rcp.ParafacScores(RANK, n_starts=1, random_state=0)
    filled = scorer.inverse_transform(scorer.fit_transform(samples))
    assert abs(filled).max() < 1.2 * abs(TENSOR).max()


@pytest.mark.parametrize("kind", [None, bool, float])
def test_data_without_weights_is_as_precise_as_the_fitted_data(kind, tmp_path):
    tensor = 0.01 * planted(noise=0.1)[0]
    weights = np.full(tensor.shape, 1 / 0.001**2)
    rcp.save_cp(tmp_path / "model", randomized_parafac(tensor, 3, mask=weights))
    cp = rcp.load_cp(tmp_path / "model")
    fitted = cp.factors[0]
    for mask in weights, kind and random_mask(hidden=0.01).astype(kind):
        scores = project(cp, tensor, 0, mask=mask)
        assert np.linalg.norm(scores - fitted) < 0.02 * np.linalg.norm(fitted)
