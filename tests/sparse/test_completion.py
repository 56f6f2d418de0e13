"""A sparse mask lists the observed entries."""

import numpy as np
import pytest

import tensorly_rcp as rcp
from tensorly_rcp._fit import fit
from tensorly_rcp._fit.options import check_options
from tensorly_rcp._input.source import open_source
from tensorly_rcp.decomposition import read_keywords
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    error,
    full,
    host,
    planted,
    random_mask,
)
from tests.sparse.containers import as_sparse, clusters, listed
from tests.sparse.test_fits import chunked

TENSOR, TRUTH = planted(noise=0.1)
MASK = random_mask(hidden=0.8)
WEIGHTS = MASK * np.random.default_rng(0).uniform(0.5, 2, SHAPE)


def weighted_error(tensor, cp, weights):
    roots = np.sqrt(weights, dtype=float)
    return np.linalg.norm(roots * (tensor - full(cp))) / np.linalg.norm(roots * tensor)


def make(dense, kind):
    if kind == "dask":
        return chunked(dense, (12, -1, -1))
    return dense if kind == "dense" else as_sparse(dense, kind)


@pytest.mark.parametrize(
    ("kind", "mask_kind"),
    [
        *((kind, kind) for kind in ("scipy", "torch", "dask")),
        ("dense", "scipy"),
        ("scipy", "dense"),
    ],
)
def test_only_listed_entries_count(kind, mask_kind):
    stored = np.where(MASK, TENSOR, np.where(random_mask(seed=5), 0, np.nan))
    mask = make(WEIGHTS, mask_kind)
    # A search makes many passes, each of which costs Dask milliseconds.
    options = {"init": TRUTH} if kind == "dask" else {"random_state": 0}
    cp = rcp.randomized_parafac(make(stored, kind), RANK, mask=mask, **options)
    true = weighted_error(TENSOR, cp, WEIGHTS)
    assert cp.report.relative_error == pytest.approx(true, rel=1e-9)
    assert true < weighted_error(TENSOR, TRUTH, WEIGHTS)
    assert error(full(TRUTH), cp) < 0.05


@pytest.mark.parametrize("options", [{"non_negative": True}, {"method": "bcd"}])
def test_an_absent_entry_under_the_mask_is_an_observed_zero(options):
    (tensor, truth), mask = clusters(), random_mask(hidden=0.5)
    cp = rcp.randomized_parafac(
        as_sparse(tensor), RANK, mask=as_sparse(mask), random_state=0, **options
    )
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask), rel=1e-9)
    assert error(tensor, cp, mask) < error(tensor, truth, mask)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_tensor_of_which_next_to_nothing_is_known(dtype):
    rng, shape = np.random.default_rng(0), (300, 250, 200)
    factors = [planted((n, 2), 2, seed=n, dtype=dtype)[1][1][0] for n in shape]
    known, unseen = ([rng.integers(n, size=30_000) for n in shape] for _ in range(2))
    known = np.unique(known, axis=1)

    def truth(coords):
        return np.prod([f[index] for f, index in zip(factors, coords)], axis=0).sum(1)

    tensor = listed(known, truth(known), shape)
    cp = rcp.randomized_parafac(tensor, 2, mask=tensor.astype(bool), random_state=0)
    np.testing.assert_allclose(cp.entries(tuple(unseen)), truth(unseen), atol=1e-6)


@pytest.mark.parametrize("kind", ["scipy", "torch", "jax", "dask"])
def test_project(kind):
    scores = rcp.project(TRUTH, make(TENSOR, kind), 0, mask=make(WEIGHTS, kind))
    design = np.einsum("jr,kr->jkr", *TRUTH[1][1:]).reshape(-1, RANK)
    for own, sample, weights in zip(host(scores), TENSOR, WEIGHTS):
        roots = np.sqrt(weights).ravel()
        expected = np.linalg.lstsq(design * roots[:, None], sample.ravel() * roots)[0]
        np.testing.assert_allclose(own, expected)


@pytest.mark.parametrize("streamed", [False, True])
def test_few_observed_entries_of_dense_data_are_gathered(streamed):
    tensor, truth = planted((90, 80, 70), 2, 0.1, dtype="float32")
    weights = random_mask(tensor.shape, 0.98) * np.linspace(1, 2, 70)
    tensor = np.asfortranarray(tensor * 2.0**50)
    source = CountingSource(tensor) if streamed else tensor
    budget = "20MB" if streamed else None
    opened = open_source(source, weights, budget)
    options = check_options(opened, 2, read_keywords([], random_state=0))
    (fitted,) = fit(opened, options, [2])
    cp, strategy = fitted.model, fitted.strategy
    assert strategy.data.stored == np.count_nonzero(weights)
    true = weighted_error(tensor.astype(float), cp, weights)
    assert cp.report.relative_error == pytest.approx(true, rel=1e-5)
    assert error(full(truth) * 2.0**50, cp) < 0.04


def test_rank_sweep_holds_out_listed_entries():
    options = {"mask": as_sparse(MASK), "n_starts": 1, "random_state": 0}
    sweep = rcp.rank_sweep(as_sparse(TENSOR), [2, 3, 4], held_out=0.2, **options)
    assert sweep.suggested_rank == RANK and sweep.core_consistency[RANK] > 95
    assert 0.09 < sweep.held_out_errors[RANK] < 0.13


def test_bad_masks():
    tensor = as_sparse(TENSOR)
    with pytest.raises(ValueError, match="mask holds -"):
        rcp.randomized_parafac(tensor, RANK, mask=as_sparse(-WEIGHTS))
    with pytest.raises(ValueError, match="mask hides every entry"):
        rcp.randomized_parafac(tensor, RANK, mask=as_sparse(0 * WEIGHTS))
    with pytest.raises(ValueError, match="mask has shape"):
        rcp.randomized_parafac(tensor, RANK, mask=as_sparse(WEIGHTS[:5]))
    vast = listed(np.zeros((3, 1), int), np.ones(1), (10**4,) * 3)
    with pytest.raises(ValueError, match="list the observed ones in a sparse mask"):
        rcp.randomized_parafac(vast, 1, mask=np.ones(10**4, bool))
