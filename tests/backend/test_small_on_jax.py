"""A small JAX tensor with gaps is fitted in NumPy, and its results go back."""

import numpy as np
import pytest

import tensorly_rcp as rcp
from tensorly_rcp._backend.active import specifics
from tests.helpers import RANK, planted, random_mask

TENSOR, MASK = planted(noise=0.1, positive=True)[0], random_mask()
OPTIONS = {"mask": MASK, "random_state": 0}


@pytest.fixture
def given(backend, monkeypatch):
    import jax

    monkeypatch.setattr("tensorly_rcp._input.source.HOST_ENTRIES", TENSOR.size)
    monkeypatch.setattr(specifics("jax"), "jit", None)
    return jax.device_put(TENSOR, jax.devices()[1])


def is_with(array, given):
    return array.devices() == given.devices() and array.dtype == given.dtype


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
@pytest.mark.parametrize("loss", ["squared", "robust", "poisson"])
def test_a_fit_and_its_scores_compile_nothing(given, loss):
    given, seen = abs(given), []
    options = OPTIONS | {"loss": loss, "callback": lambda cp, _: seen.append(cp)}
    cp = rcp.randomized_parafac(given, RANK, **options)
    scores = rcp.project(cp, given, 0, mask=MASK, loss=loss)
    arrays = [cp.weights, *cp.factors, *seen[-1].factors, scores]
    assert all(is_with(array, given) for array in arrays)
    assert np.linalg.norm(scores - cp.factors[0]) < 0.1 * np.linalg.norm(scores)


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_nor_do_the_checks_of_a_model(given):
    sweep = rcp.rank_sweep(given, [2, 3, 4], held_out=0.1, **OPTIONS)
    halves = rcp.split_half(given, RANK, **OPTIONS)
    resampled = rcp.bootstrap(given, RANK, n_resamples=5, **OPTIONS)
    assert sweep.suggested_rank == RANK and np.min(halves.congruence) > 0.9
    assert is_with(sweep.models[RANK].factors[0], given)
    assert is_with(resampled.model.factors[0], given)
    assert (
        len(rcp.slice_diagnostics(resampled.model, given, 0, mask=MASK).residual) == 24
    )
