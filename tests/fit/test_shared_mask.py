"""Masks that are the same along a mode, which is then compressed."""

import dask.array
import numpy as np
import pytest
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_rcp import randomized_parafac
from tensorly_rcp._compress.plan import make_plan, needs
from tensorly_rcp._fit.options import check_options
from tensorly_rcp._fit.strategies.choice import choose_strategy
from tensorly_rcp._input.source import open_source
from tensorly_rcp._operands.observed.mask_stats import mask_statistics
from tensorly_rcp.decomposition import read_keywords
from tests.helpers import RANK, SHAPE, CountingSource, error, full, planted, random_mask

TENSOR, TRUTH = planted(noise=0.1)


def land(mode, shape=SHAPE):
    return random_mask(tuple(1 if m == mode else n for m, n in enumerate(shape)))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2), st.integers(0, 8639), st.booleans(), st.booleans())
def test_one_entry_decides_whether_a_mask_is_shared(mode, place, spoilt, in_blocks):
    mask = np.broadcast_to(land(mode), SHAPE).copy()
    mask.flat[place] ^= spoilt
    tensor = dask.array.from_array(TENSOR, (12, 1, 18)) if in_blocks else TENSOR
    source = open_source(tensor, mask)
    plan = make_plan(source, RANK, "auto", "auto", "gaussian", None)
    data = source.load(needs(source, plan, RANK))
    constant = mask_statistics(data, along=[0, 1, 2]).mean_masks
    assert [m for m in constant if constant[m].share == 1] == ([] if spoilt else [mode])
    means = mask_statistics(data, along=[0, 1, 2], varying=True).mean_masks
    assert [m for m in means if means[m].share == 1] == ([] if spoilt else [mode])
    np.testing.assert_allclose(means[mode].weights, mask.mean(mode, keepdims=True))


@pytest.mark.parametrize(
    "options",
    [{}, {"non_negative": True}, {"l2_reg": 0.1}, {"stabilize": False}],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("mode", range(3))
def test_it_reaches_the_model_of_the_uncompressed_fit(mode, weighted, options):
    tensor = np.asfortranarray(planted(noise=0.1, positive=True)[0])
    mask = land(mode) * (1 + weighted * 4 * land(mode).cumsum(mode - 1) % 5)
    options = options | {"mask": mask, "random_state": 0}
    cp = randomized_parafac(tensor, RANK, **options)
    plain = randomized_parafac(tensor, RANK, compress_modes=[], **options)
    assert error(full(plain), cp) < 2e-3
    left, size = (np.sum(mask * part**2) for part in (tensor - full(cp), tensor))
    assert cp.report.relative_error == pytest.approx(np.sqrt(left / size))


def test_each_backend(backend):
    cp = randomized_parafac(tl.tensor(TENSOR), RANK, mask=land(0), random_state=0)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp, land(0)))
    assert cp.report.relative_error < error(TENSOR, TRUTH, land(0))


@pytest.mark.parametrize(("dtype", "limit"), [(complex, 1e-7), ("float32", 1e-5)])
@pytest.mark.parametrize("budget", [None, "400kB"])
def test_exact_data_stays_exact(dtype, limit, budget):
    tensor = planted(dtype=dtype)[0]
    options = {"mask": land(0), "max_memory": budget, "random_state": 0}
    cp = randomized_parafac(np.where(land(0), tensor, np.nan), RANK, **options)
    assert error(tensor, cp) < limit and cp.report.relative_error < limit


@pytest.mark.parametrize("form", ["broadcast", "in full", "with the data"])
@pytest.mark.parametrize("mode", [0, 2])
def test_a_source_is_read_at_most_six_times(form, mode):
    tensor, truth = planted((70, 60, 80), noise=0.1)
    mask = np.broadcast_to(land(mode, tensor.shape), tensor.shape)
    source = CountingSource(tensor)
    given = {"broadcast": land(mode, tensor.shape), "in full": mask.copy()}.get(form)
    if given is None:
        source, given = CountingSource(np.ma.array(tensor, mask=~mask)), True
    cp = randomized_parafac(source, RANK, mask=given, max_memory="3MB", random_state=0)
    assert 2 < source.passes <= 6
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
    assert cp.report.relative_error < error(tensor, truth, mask)


def test_dask():
    tensor = dask.array.from_array(TENSOR, (12, 10, -1))
    cp = randomized_parafac(tensor, RANK, mask=land(0), random_state=0)
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp, land(0)))
    assert cp.report.relative_error < error(TENSOR, TRUTH, land(0))


@pytest.mark.parametrize(
    "options",
    [{name: True} for name in ("unimodality", "monotonicity", "orthogonal")]
    + [{name: 0.05} for name in ("smoothness", "l1_reg", "group_lasso")]
    + [{"hard_sparsity": 50}, {"simplex": 1.0}, {"method": "bcd"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The components cancel")
def test_each_step_takes_one_gram_matrix_for_all_rows(options):
    tensor = planted(noise=0.1, positive=True)[0]
    options = {k: v if k == "method" else {0: v} for k, v in options.items()}
    options |= {"mask": land(0), "n_starts": 1, "random_state": 0}
    cp = randomized_parafac(tensor, RANK, **options)
    plain = randomized_parafac(tensor, RANK, compress_modes=[], **options)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, land(0)))
    assert cp.report.relative_error < 1.02 * plain.report.relative_error


def test_the_error_of_a_model_outside_the_basis_is_summed_in_full():
    tensor, mask = planted()[0], land(0)
    source = open_source(tensor, mask)
    options = check_options(source, RANK, read_keywords([], random_state=0))
    data = source.load(needs(source, options.plan, RANK))
    strategy = choose_strategy(data, options).compress()
    other = planted(seed=1)[1]
    assert strategy.small.bases[0] is not None
    measured = strategy.sweep.measure([factor.T for factor in other[1]])
    assert measured.error == pytest.approx(error(tensor, other, mask))


@pytest.mark.parametrize("seed", [1, 4])
def test_single_precision_does_not_leave_an_error_to_its_rounding(seed):
    tensor = planted(seed=seed, dtype=np.float32, positive=True)[0]
    mask = random_mask((1, *SHAPE[1:]), 0.7)
    cp = randomized_parafac(tensor, 10, mask=mask, init="svd", random_state=0)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask), abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_mean_of_the_prior_leaves_the_reported_error_true(seed):
    tensor = planted((60, 12, 10), noise=0.5, positive=True, seed=seed)[0]
    mask = random_mask((1, 12, 10), 0.5)
    options = {"mask": mask, "n_starts": 1, "random_state": 0}
    models = [
        randomized_parafac(tensor, 3, n_refine=n, **options) for n in (0, 3, "auto")
    ]
    for cp in models:
        assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask), 1e-12)
    assert error(full(models[0]), models[1]) > 1e-4


@pytest.mark.parametrize(
    "options", [{"hard_sparsity": {0: 30}}, {"non_negative": True}]
)
def test_a_constraint_on_the_shared_mode_holds_without_refinement(options):
    cp = randomized_parafac(
        TENSOR, RANK, mask=land(0), n_refine=0, random_state=0, **options
    )
    scores = cp.factors[0]
    assert (
        np.count_nonzero(scores) <= 30
        if "hard_sparsity" in options
        else scores.min() == 0
    )
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp, land(0)))
