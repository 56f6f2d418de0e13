"""Split-half validation."""

import itertools
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import tlviz
import xarray as xr

import tensorly_rcp as rcp
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    assert_same_factors,
    congruence,
    error,
    host,
    planted,
    random_mask,
)
from tests.sparse.containers import as_sparse

TENSOR, TRUTH = planted(noise=0.3)


def cosines(first, second, modes, rows=slice(None)):
    product = 1.0
    for mode in modes:
        a, b = host(first[1][mode])[rows], host(second[1][mode])[rows]
        norms = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
        product = product * abs((a.conj() * b).sum(axis=0)) / norms
    return product


def test_on_each_backend(backend):
    # Its halves have the shape that JAX has compiled for.
    tensor, _ = planted((2 * SHAPE[0], *SHAPE[1:]), noise=0.3)
    halves = rcp.split_half(tl.tensor(tensor), RANK, n_splits=1, random_state=0)
    (pair,), (samples,) = halves.models, halves.samples
    np.testing.assert_allclose(halves.congruence, [cosines(*pair, [1, 2])])
    assert sorted(np.concatenate(samples)) == list(range(len(tensor)))
    for cp, rows in zip(pair, samples):
        assert all(map(tl.is_tensor, cp.factors)) and len(rows) == SHAPE[0]
        assert cp.report.relative_error == pytest.approx(error(tensor[rows], cp))
        assert cosines(cp, halves.model, [1, 2]).min() > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_halves_agree_at_the_true_rank_and_not_at_one_more(seed):
    tensor, _ = planted(noise=0.3, seed=seed, positive=seed % 2)
    right, high = (rcp.split_half(tensor, r, random_state=seed) for r in (3, 4))
    assert right.congruence.shape == (3, RANK) and right.congruence.min() > 0.95
    assert high.congruence.min() < 0.95
    np.testing.assert_equal(right.samples, high.samples)
    assert "3 of 3 above 0.95" in str(right) and "4 of 4" not in str(high)
    assert f"{high.congruence.min():.3f}" in str(pickle.loads(pickle.dumps(high)))
    assert_same_factors(
        right.model, rcp.randomized_parafac(tensor, RANK, random_state=seed)
    )


def test_the_pairing_is_the_best_and_the_score_is_tlvizs():
    halves = rcp.split_half(TENSOR, 4, 1, 2, normalize_factors=True, random_state=0)
    for (first, second), row in zip(halves.models, halves.congruence):
        score = tlviz.factor_tools.factor_match_score(
            first, second, consider_weights=False, skip_mode=1
        )
        assert row.mean() == pytest.approx(score)
        for order in itertools.permutations(range(4)):
            other = (None, [factor[:, order] for factor in second.factors])
            assert cosines(first, other, [0, 2]).sum() <= row.sum() + 1e-12


COUNTS, RATES = planted(positive=True)
COUNTS = np.random.default_rng(0).poisson(5 * COUNTS).astype(float)


@pytest.mark.parametrize(
    "changes",
    [
        {"loss": "poisson", "mask": random_mask()},
        {"loss": "robust"},
        {"non_negative": True, "mask": random_mask(SHAPE[1:])},
        {"tensor": COUNTS * 1j},
        {"tensor": as_sparse(COUNTS)},
        {"tensor": as_sparse(COUNTS), "mask": as_sparse(random_mask())},
        {"tensor": CountingSource(COUNTS), "max_memory": "300kB"},
        {"tensor": dask.array.from_array(COUNTS, (12, 20, 18))},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_losses_masks_and_containers(changes):
    options = {"tensor": COUNTS, "n_splits": 1, "n_starts": 1, "random_state": 0}
    halves = rcp.split_half(rank=RANK, **options | changes)
    assert halves.congruence.min() > 0.95
    for cp, rows in zip(*halves.models, *halves.samples):
        assert congruence(cp, (None, [RATES[1][0][rows], *RATES[1][1:]])) > 0.95
        assert cp.report.loss == changes.get("loss", "squared")


@pytest.mark.filterwarnings("error")
def test_labels_and_a_slice_that_only_one_sample_has():
    names = np.array([f"s{n}" for n in range(SHAPE[1])])
    data = xr.DataArray(TENSOR.copy(), {"sample": names}, ["a", "sample", "c"])
    data[0, 1:] = data[:, 1:, 0] = np.nan
    halves = rcp.split_half(
        data, RANK, "sample", 1, mask=data.notnull(), random_state=0
    )
    (pair,) = halves.models
    assert halves.mode == 1 and "halves of sample" in str(halves)
    np.testing.assert_allclose(
        halves.congruence, [cosines(*pair, [0, 2], slice(1, None))]
    )
    for cp, rows in zip(pair, *halves.samples):
        np.testing.assert_array_equal(cp.to_xarray()["sample"], names[rows])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tensor": TENSOR[:3]}, "3 sample.* at least 4"),
        ({"tensor": rcp.compress(TENSOR, RANK)}, "must be an array"),
        ({"mode": 3}, "modes are 0 to 2"),
        ({"n_splits": 0}, "n_splits"),
        ({"n_split": 2}, "did you mean 'n_splits'"),
        ({"init": TRUTH}, "independent"),
        ({"sparsity": 0.1}, "robust"),
        ({"groups": [1, 2]}, "each of the 24"),
        ({"groups": [0] + [1] * 23}, "largest group"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcp.split_half(**{"tensor": TENSOR, "rank": RANK} | changes)


def test_four_samples_are_split_with_a_warning():
    with pytest.warns(rcp.UsageWarning, match="only 2 samples"):
        halves = rcp.split_half(planted(noise=0.01)[0][:4], 2, random_state=0)
    assert [len(rows) for rows in halves.samples[0]] == [2, 2]


@pytest.mark.filterwarnings("error")
def test_the_warning_ends_where_a_half_outnumbers_the_components():
    with pytest.raises(rcp.UsageWarning, match="only 3 samples"):
        rcp.split_half(TENSOR[:7], RANK, n_splits=1, random_state=0)
    rcp.split_half(TENSOR[:8], RANK, n_splits=1, random_state=0)


def test_groups_stay_together_and_are_matched_by_label():
    names = [f"s{n}" for n in range(SHAPE[0])]
    data = xr.DataArray(TENSOR, {"sample": names}, ["sample", "b", "c"])
    groups = np.random.default_rng(0).choice(list("abcdefg"), SHAPE[0])
    series = pd.Series(groups, names)[::-1]
    halves = rcp.split_half(data, 1, "sample", 5, groups=series, random_state=0)
    for first, second in halves.samples:
        assert not set(groups[first]) & set(groups[second])
        assert sorted([*first, *second]) == list(range(24)) and 8 < len(first) < 16
    with pytest.raises(ValueError, match="groups lacks 's3'"):
        rcp.split_half(data, 1, groups=series.rename({"s3": "S3"}))
