"""What the other functions do with a PARAFAC2 model."""

import pickle

import numpy as np
import pytest
import tensorly as tl
from tensorly.random import random_parafac2

import tensorly_rcp as rcp
from tests.parafac2 import ragged
from tests.parafac2.cases import assert_same, fit, fitted, gaps, rebuilt, small


@pytest.mark.parametrize("hidden", [0, 0.3])
@pytest.mark.parametrize("mixed_signs", [False, True])
def test_new_slices_get_their_planted_scores(mixed_signs, hidden):
    problem = small(noise=0.01, count=30, mixed_signs=mixed_signs, cosine=0.5)
    model = fit(problem.slices[:20], normalize_factors=True)
    slices, mask = gaps(problem.slices, hidden)
    scores = rcp.project(model, slices, 0, mask=mask)
    np.testing.assert_allclose(scores[:20], model.factors[0], atol=0.02)
    assert ragged.congruence(problem, (None, [scores, *model.factors[1:]])) > 0.999
    alone = rcp.project(model, slices[-1:], 0, mask=mask[-1:])
    np.testing.assert_allclose(alone, scores[-1:], atol=2e-3)


def test_scores_under_a_model_of_tensorlys():
    model = random_parafac2([(9, 12), (7, 12), (8, 12)], 2, random_state=0)
    model.weights = np.array([1e-3, 5e-3])
    slices = [*rebuilt(model), np.zeros((4, 12))]
    for non_negative in (False, True):
        scores = rcp.project(model, slices, 0, non_negative=non_negative)
        np.testing.assert_allclose(scores, [*model.factors[0], [0, 0]], atol=1e-5)
    model.weights[0] = 0
    assert not rcp.project(model, slices, 0)[:, 0].any()


@pytest.mark.parametrize(
    ("slices", "keywords", "message"),
    [
        ([np.ones((5, 20))], {"mode": 2}, "only whole slices"),
        ([np.ones((5, 19))], {"mode": 0}, "19 columns, but cp has 20"),
        ([np.ones((2, 20))], {"mode": 0}, r"tensor\[0\] has 2 row"),
        ([np.ones((5, 20))], {"mode": 0, "loss": "poisson"}, "no loss"),
    ],
)
def test_bad_slices_to_score(slices, keywords, message):
    with pytest.raises(ValueError, match=message):
        rcp.project(fitted(), slices, **keywords)


def test_files_and_pickles(backend, tmp_path):
    tl.set_backend("numpy")
    model = fit([x[:10] for x in small().slices]) if backend == "jax" else fitted()
    tl.set_backend(backend)
    rcp.save_cp(tmp_path / "model", model)
    loaded = rcp.load_cp(tmp_path / "model")
    assert tl.is_tensor(loaded.projections[0])
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        assert_same(other, model, atol=0)
        assert other.report == model.report and str(other) == str(model)


def test_a_model_of_tensorlys_is_saved_unless_it_is_broken(tmp_path):
    model = random_parafac2([(9, 12), (7, 12)], 2, random_state=0)
    rcp.save_cp(tmp_path / "model", model)
    assert type(rcp.load_cp(tmp_path / "model")) is type(model)
    for factor in (2, np.nan):
        broken = pickle.loads(pickle.dumps(model))
        broken.projections[1] *= factor
        with pytest.raises(ValueError, match="projection 1"):
            rcp.save_cp(tmp_path / "model", broken)
    assert_same(rcp.load_cp(tmp_path / "model"), model, atol=0)


@pytest.mark.parametrize("rows", [[1, 2], [-1, 17], [16], [9.0, 7.0]])
def test_a_file_whose_rows_were_altered(tmp_path, rows):
    rcp.save_cp(tmp_path / "model", random_parafac2([(9, 12), (7, 12)], 2))
    with np.load(tmp_path / "model") as members:
        np.savez(tmp_path / "other.npz", **dict(members) | {"rows": rows})
    with pytest.raises(ValueError, match="damaged"):
        rcp.load_cp(tmp_path / "other.npz")


def test_the_plot_overlays_each_slices_profile():
    model = fitted()
    _, (a, h, _), projections = model
    axis = rcp.plot.components(model, groups={0: list("xy") * 4}, components=[1]).axes[
        1
    ]
    for line, projection, scores in zip(axis.lines[:-1], projections, a, strict=True):
        drawn = line.get_ydata()
        np.testing.assert_allclose(
            drawn[~np.isnan(drawn)], projection @ h[:, 1] * scores[1]
        )
    assert len({tuple(line.get_color()) for line in axis.lines[:-1]}) == 2
    with pytest.raises(ValueError, match="a line per slice"):
        rcp.plot.components(model, bars=[1])
    assert len(rcp.plot.convergence(model).axes[0].lines[0].get_ydata()) > 1


@pytest.mark.parametrize(
    "call",
    [
        rcp.plot.factors,
        lambda model: rcp.slice_diagnostics(model, model.to_tensor(), 0),
        lambda model: rcp.randomized_parafac(model.to_tensor(), 3, init=model),
    ],
)
def test_functions_for_cp_alone_say_so(call):
    with pytest.raises(TypeError, match="is a PARAFAC2 model"):
        call(fitted())
