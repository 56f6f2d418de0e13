"""The prior that is learned from data with gaps, judged on the hidden entries."""

import numpy as np
import pytest
import tensorly as tl
from scipy.sparse import coo_array
from tensorly.datasets import load_covid19_serology, load_IL2data

import tensorly_rcp as rcp
from tensorly_rcp import plot, randomized_parafac
from tensorly_rcp._fit.options import check_options
from tensorly_rcp._fit.strategies.choice import choose_strategy
from tensorly_rcp._input.source import open_source
from tensorly_rcp._operands.dense.tensor import Dense
from tensorly_rcp._operands.observed.dense import Masked
from tensorly_rcp._solvers.loop import Iterate
from tensorly_rcp.decomposition import read_keywords
from tests.helpers import RANK, SHAPE, error, full, host, planted, random_mask
from tests.sparse.containers import as_sparse
from tests.sparse.test_fits import chunked


def hidden_error(tensor, share, rank, seed=0, **options):
    known = np.isfinite(tensor)
    mask = known & (np.random.default_rng(seed).random(tensor.shape) < share)
    cp = randomized_parafac(tensor, rank, mask=mask, random_state=seed, **options)
    assert cp.report.converged
    return error(tensor, cp, known & ~mask)


def exact_sweep(tensor, weights, **keywords):
    source = open_source(tensor, weights, None)
    options = check_options(source, RANK, read_keywords([], random_state=0, **keywords))
    data = Masked(Dense.of(tensor * (weights > 0)), Dense.of(weights))
    return choose_strategy(data, options).on_data


@pytest.mark.parametrize("l2_reg", [0, 0.5])
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_sweep_lowers_the_bound_that_a_naive_formula_gives(dtype, l2_reg):
    tensor = planted((12, 10, 5), noise=0.3, dtype=dtype)[0]
    weights = random_mask(tensor.shape, 0.5) * np.linspace(1, 2, 5)
    sweep, count = exact_sweep(tensor, weights, l2_reg=l2_reg), (weights > 0).sum()
    state = Iterate([f.T for f in planted(tensor.shape, seed=1, dtype=dtype)[1][1]])
    bounds = []
    for _ in range(15):
        state = sweep(state, state.factors, 0.0, 0.0)
        bounds.append(state.free_energy)
    assert (np.diff(bounds) < 0).all()

    means, spreads = [f.T for f in state.factors], state.posterior.variances
    squares = [abs(f) ** 2 for f in means]
    moments = [square + spreads[mode].T for mode, square in enumerate(squares)]
    residual = (weights * abs(tensor - full((None, means))) ** 2).sum()
    spread = full((None, moments)) - full((None, squares))
    expected = residual + (weights * spread).sum()
    penalized = expected + l2_reg * sum(map(np.sum, squares))
    divergence = 0
    for mode, rows in enumerate(means):
        prior = np.cov(rows.T, bias=True) + np.diag(spreads[mode].mean(axis=1))
        prior = prior if len(rows) >= 3 * RANK else np.diag(prior.diagonal())
        divergence += len(rows) * np.linalg.slogdet(prior)[1] / 2
        divergence -= np.log(spreads[mode]).sum() / 2
    energy = (weights * abs(tensor) ** 2).sum()
    assert state.error == pytest.approx(np.sqrt(residual / energy))
    assert state.posterior.noise == pytest.approx(expected / count)
    bound = np.sqrt(penalized / energy)
    bound *= np.exp(expected / penalized * divergence / count)
    assert state.posterior.tempered == pytest.approx(bound)
    assert l2_reg or state.free_energy == pytest.approx(bound)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("penalty", [{"l1_reg": {0: 0.1}}, {"l2_reg": 0.1}], ids=str)
def test_a_penalty_is_not_taken_for_noise(penalty, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((23, 5)) @ rng.random((5, 56))
    matrix += 0.01 * matrix.mean() * rng.standard_normal(matrix.shape)
    mask = random_mask(matrix.shape)
    options = {"mask": mask, "normalize_factors": True, "random_state": 0}
    cp = randomized_parafac(matrix, 5, **options, **penalty)
    assert cp.weights[-1] > 0.01 * cp.weights[0]
    assert error(matrix, cp, ~mask) < 0.08


@pytest.mark.parametrize(
    ("load", "share", "rank", "limit"),
    [
        (load_covid19_serology, 0.3, 3, 0.57),
        (load_covid19_serology, 0.3, 20, 0.52),
        (load_IL2data, 0.2, 12, 0.29),
    ],
)
def test_hidden_entries_of_real_data(load, share, rank, limit):
    assert hidden_error(load().tensor, share, rank) < limit


@pytest.mark.parametrize(
    "options",
    [{}, {"non_negative": True}, {"l2_reg": 1e-3}, {"max_memory": "700kB"}],
    ids=str,
)
def test_a_generous_rank_costs_little(options):
    tensor = planted(noise=0.3, positive=True)[0]
    right, generous = (hidden_error(tensor, 0.15, r, **options) for r in (3, 12))
    assert generous < 1.05 * right < 0.37


def test_without_stabilize_it_is_plain_least_squares():
    tensor, mask = planted(noise=0.3)[0], random_mask(hidden=0.7)
    cp = randomized_parafac(
        tensor, RANK, mask=mask, stabilize=False, tol=1e-13, random_state=0
    )
    gradient = np.einsum("ijk,jr,kr->ir", mask * (tensor - full(cp)), *cp.factors[1:])
    assert abs(gradient).max() < 1e-3


def test_many_entries_per_parameter_give_the_error_of_least_squares(backend):
    tensor, mask = planted(noise=0.3)[0], random_mask()
    learned, plain = (
        randomized_parafac(tensor, RANK, mask=mask, stabilize=on, random_state=0)
        for on in (True, False)
    )
    assert error(tensor, learned, mask) < 1.001 * error(tensor, plain, mask)
    assert learned.report.relative_error == pytest.approx(error(tensor, learned, mask))


@pytest.mark.parametrize(
    ("kind", "fixed"),
    [("list", []), ("source", [1]), ("dask", []), ("sparse dask", [1])],
)
def test_every_container_learns_the_same(kind, fixed):
    import dask.array

    (tensor, truth), mask = planted(noise=1.0), random_mask(hidden=0.9)
    # A list orders its modes in its own way, and so agrees only in the end.
    count, atol = (300, 1e-2) if kind == "list" else (2, 1e-8)
    options = {"init": truth, "fixed_modes": fixed, "n_iter_max": count, "tol": 0}
    expected = randomized_parafac(tensor, RANK, mask=mask, **options)
    plain = randomized_parafac(tensor, RANK, mask=mask, stabilize=False, **options)
    assert error(full(truth), expected) < 0.95 * error(full(truth), plain)
    wrap = {
        "list": as_sparse,
        "source": np.asarray,
        "dask": lambda array: dask.array.from_array(array, (12, -1, -1)),
        "sparse dask": lambda array: chunked(array, (12, -1, -1)),
    }[kind]
    options["max_memory"] = "200kB" if kind == "source" else None
    cp = randomized_parafac(wrap(tensor * mask), RANK, mask=wrap(mask), **options)
    np.testing.assert_allclose(full(cp), full(expected), atol=atol)


def scarce(shape, draw, count, seed, dense=False, **options):
    """The error against the clean tensor, and the listed one over the noise."""
    rng = np.random.default_rng(seed)
    truth = (None, [draw(rng, (length, 3)) for length in shape])

    def at(cp, coords):
        return np.prod([f[i] for f, i in zip(cp[1], coords)], axis=0).sum(axis=1)

    known = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    clean = at(truth, known)
    noise = 0.1 * clean.std() * rng.standard_normal(count)
    tensor, mask = (
        coo_array((v, known), shape) for v in (clean + noise, 1 + 0 * clean)
    )
    if dense:
        tensor, mask = tensor.toarray(), mask.toarray()
    cp = randomized_parafac(tensor, 3, mask=mask, random_state=seed, **options)
    unseen, norm = [rng.integers(n, size=10_000) for n in shape], np.linalg.norm
    distance = norm(at(cp, unseen) - at(truth, unseen)) / norm(at(truth, unseen))
    return distance, norm(at(cp, known) - clean - noise) / norm(noise)


@pytest.mark.parametrize(
    ("seed", "dense"), [*((seed, False) for seed in range(4)), (0, True)]
)
def test_four_entries_per_parameter(seed, dense):
    shape = (300, 200, 60)

    def draw(rng, size):
        return rng.random(size) + 0.1

    assert scarce(shape, draw, 7200, seed, dense)[0] < 0.035


@pytest.mark.parametrize("seed", range(20, 24))
def test_few_entries_of_a_skewed_non_negative_tensor(seed):
    def draw(rng, size):
        return rng.gamma(2, 0.5, size)

    distance, left = scarce((500, 300, 4, 5, 3), draw, 10_000, seed, non_negative=True)
    assert distance < 0.12 and left < 1


def test_outliers_raise_no_tower_where_nothing_is_observed():
    errors, mask = [], random_mask((30, 60, 20), 0.8)
    for seed in range(5):
        tensor, truth = planted(mask.shape, noise=0.05, seed=seed, positive=True)
        spikes = 15 * tensor.std() * random_mask(mask.shape, 0.997, seed=2 + seed)
        cp = randomized_parafac(tensor + spikes, 12, mask=mask, random_state=0)
        errors.append(error(full(truth), cp, ~mask))
    assert np.median(errors) < 1.5


@pytest.mark.parametrize("normalize", [False, True])
def test_terms_that_shrink_away_stay_finite(normalize, tmp_path):
    tensor, mask = planted(rank=1, noise=0.5)[0], random_mask(hidden=0.8)
    options = {
        "normalize_factors": normalize,
        "tol": 0,
        "n_iter_max": 200,
        "n_starts": 2,
    }
    cp = randomized_parafac(tensor, 4, mask=mask, random_state=0, **options)
    sizes = cp.weights * np.prod([np.linalg.norm(f, axis=0) for f in cp.factors], 0)
    assert sizes[1] < 1e-6 * sizes[0] and np.isfinite(cp.report.cancellation)
    rcp.save_cp(tmp_path / "model.npz", cp)
    np.testing.assert_array_equal(full(rcp.load_cp(tmp_path / "model.npz")), full(cp))
    assert np.isfinite(full(tl.cp_normalize(cp))).all()
    figure = plot.factors(cp)
    lines = [line for axis in figure.axes for line in axis.lines]
    assert lines and all(np.isfinite(line.get_ydata()).all() for line in lines)
    sweep = rcp.rank_sweep(tensor, [1, 4], mask=mask, random_state=0, **options)
    assert np.isfinite([*sweep.core_consistency.values()]).all()
    assert np.isfinite([*sweep.similarity.values()]).all() and sweep.suggested_rank == 1


@pytest.mark.parametrize("options", [{}, {"non_negative": True}, {"n_refine": 2}])
def test_an_empty_slice_gets_the_mean_row(backend, options):
    tensor, mask = planted(noise=0.1, positive=True)[0], random_mask()
    mask[:, [4, 7]] = False
    with pytest.warns(UserWarning, match="mask hides all of 2"):
        cp = randomized_parafac(tensor, RANK, mask=mask, random_state=0, **options)
    factor = host(cp.factors[1])
    others = np.delete(factor, [4, 7], axis=0)
    np.testing.assert_allclose(factor[[4, 7]], [others.mean(axis=0)] * 2)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))


def test_an_overfitted_start_is_not_kept_for_its_training_error():
    tensor, mask = planted(noise=0.5)[0], random_mask(SHAPE, hidden=0.85)
    options = {"mask": mask, "random_state": 0}
    plain = randomized_parafac(tensor, 6, stabilize=False, n_iter_max=15, **options)
    cp = randomized_parafac(tensor, 6, init=plain, **options)
    assert error(tensor, cp, ~mask) < 0.8 * error(tensor, plain, ~mask)


@pytest.mark.parametrize("seed", [1, 5])
@pytest.mark.parametrize(
    ("shape", "rank", "options"),
    [
        ((12, 3, 6, 12), 12, {"group_lasso": {2: 0.05}}),
        ((12, 3, 6, 12), 12, {"smoothness": {0: 1.0}}),
        ((25, 12, 1, 6, 1), 12, {"l2_reg": 1e-3}),
        ((25, 12, 1, 6, 1), 5, {"orthogonal": [3]}),
    ],
    ids=str,
)
def test_surplus_terms_never_overflow(shape, rank, options, seed):
    tensor = planted(shape, 2, 0.1, seed, np.float32, positive=True)[0]
    mask = random_mask((*shape[:-1], 1), 0.5, seed)
    cp = randomized_parafac(tensor, rank, mask=mask, random_state=0, **options)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask), rel=1e-3)
    assert cp.report.relative_error < 0.25


@pytest.mark.parametrize("size", [1e-12, 1e4, 1e12])
@pytest.mark.parametrize(
    "options", [{}, {"non_negative": True}, {"method": "bcd"}], ids=str
)
def test_a_start_may_be_of_any_size(size, options):
    (tensor, truth), mask = planted(noise=0.05, positive=True), random_mask()
    start = tl.random.random_cp(SHAPE, RANK, random_state=0)
    cp = randomized_parafac(size * tensor, RANK, mask=mask, init=start, **options)
    assert cp.report.relative_error < error(tensor, truth, mask)


def test_a_free_factor_may_start_at_zero(backend):
    (tensor, truth), mask = planted(noise=0.05), random_mask()
    start = (None, [0 * truth[1][0], *truth[1][1:]])
    cp = randomized_parafac(1e6 * tensor, RANK, mask=mask, init=start, fixed_modes=[2])
    assert cp.report.relative_error < error(tensor, truth, mask)


@pytest.mark.parametrize("seed", range(3))
def test_fitting_the_sizes_after_a_penalty_revives_no_surplus_term(seed):
    tensor = planted(SHAPE, 2, 0.2, seed, positive=True)[0]
    mask = random_mask(hidden=0.6)
    options = {"l1_reg": {0: 0.1}, "normalize_factors": True, "random_state": 0}
    weights = randomized_parafac(tensor, 10, mask=mask, **options).weights
    assert weights[2] < 1e-6 * weights[0]
