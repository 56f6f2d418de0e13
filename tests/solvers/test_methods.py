"""What the solvers find, against planted models, naive algorithms and TensorLy."""

import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac

from tensorly_rcp import randomized_parafac
from tests.helpers import RANK, congruence, error, full, planted


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((24, 20, 18), float),
        ((24, 20, 18), complex),
        ((16, 15, 14, 5), float),
        ((15, 6, 7, 5, 4), complex),
    ],
)
def test_exact_recovery(backend, shape, dtype):
    tensor, truth = planted(shape, dtype=dtype)
    cp = randomized_parafac(tensor, RANK, random_state=0)
    assert error(tensor, cp) < 1e-6
    assert congruence(cp, truth) > 1 - 1e-6
    assert cp.report.converged


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_reach_the_noise_floor(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(8, 26, rng.integers(3, 5))
    rank, noise = int(rng.integers(1, 8)), rng.choice([0, 0.01, 0.3])
    tensor, truth = planted(shape, rank, noise, seed, rng.choice([float, complex]))
    cp = randomized_parafac(tensor, rank, random_state=seed)
    assert error(tensor, cp) <= max(error(tensor, truth), 1e-6)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), abs=1e-10)
    # The regularization sets in after a few sweeps, and costs a trace of error.
    assert np.all(np.diff(cp.report.errors) <= 1e-12 + 1e-5 * error(tensor, cp))


def test_indian_pines(backend):
    tensor = tl.datasets.load_indian_pines().tensor
    cp = randomized_parafac(tensor, 20, random_state=0)
    assert error(tensor, cp) <= 0.0611
    # Real data has many solutions, so any difference between backends would show.
    tl.set_backend("numpy")
    expected = randomized_parafac(tensor, 20, random_state=0).report.relative_error
    assert cp.report.relative_error == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("init", ["auto", "svd", "gevd", "random"])
@pytest.mark.parametrize("method", ["als", "bcd"])
def test_every_start_and_method(backend, method, init):
    tensor, truth = planted(noise=0.1)
    cp = randomized_parafac(tensor, RANK, method=method, init=init, random_state=0)
    assert error(tensor, cp) < error(tensor, truth)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_eigenvalue_start_is_exact_without_noise(dtype):
    tensor, _ = planted((14, 15, 4, 5), 6, dtype=dtype)
    cp = randomized_parafac(tensor, 6, init="gevd", n_iter_max=0, random_state=0)
    assert error(tensor, cp) < 1e-8


def test_one_iteration_is_tensorlys():
    tensor, start = planted(noise=0.3)[0], planted(seed=1)[1]
    ours = randomized_parafac(
        tensor, RANK, init=start, n_iter_max=1, compress_modes=[], random_state=0
    )
    theirs = parafac(tensor, RANK, init=start, n_iter_max=1)
    np.testing.assert_allclose(full(ours), full(theirs), atol=1e-9)


def algorithm_3(tensor, rank, iterations):
    starts = [
        np.linalg.svd(np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1))[0]
        for mode in (1, 2)
    ]
    left = tensor.copy()
    for term in range(rank):
        b, c = (start[:, term] for start in starts)
        for _ in range(iterations):
            a = np.einsum("ijk,j,k", left, b, c) / (b @ b * (c @ c))
            b = np.einsum("ijk,i,k", left, a, c) / (a @ a * (c @ c))
            c = np.einsum("ijk,i,j", left, a, b) / (a @ a * (b @ b))
        left -= np.einsum("i,j,k", a, b, c)
    return tensor - left


def test_deflation_is_algorithm_3(backend):
    tensor, _ = planted(noise=0.1, positive=True)
    cp = randomized_parafac(
        tensor,
        RANK,
        method="deflation",
        compress_modes=[],
        n_iter_max=5,
        tol=0,
        random_state=0,
    )
    np.testing.assert_allclose(full(cp), algorithm_3(tensor, RANK, 5), atol=1e-5)
    assert cp.report.n_iter == 5 * RANK
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))


@pytest.mark.parametrize("n_refine", ["auto", 30])
def test_deflation_stays_deflation_where_bcd_goes_on(n_refine):
    tensor, _ = planted(positive=True)
    greedy = np.linalg.norm(tensor - algorithm_3(tensor, RANK, 200))
    cp = randomized_parafac(
        tensor, RANK, method="deflation", n_refine=n_refine, random_state=0
    )
    assert error(tensor, cp) == pytest.approx(greedy / np.linalg.norm(tensor), rel=0.01)
    assert error(tensor, cp) > 0.05
    assert (
        error(tensor, randomized_parafac(tensor, RANK, method="bcd", random_state=0))
        < 1e-6
    )


def test_refinement_wins_back_what_compression_lost():
    tensor, truth = planted((40, 40, 40), noise=0.5)
    options = {"n_power_iter": 0, "n_oversamples": 3, "random_state": 0}
    rough = randomized_parafac(tensor, RANK, n_refine=0, **options)
    refined = randomized_parafac(tensor, RANK, n_refine=3, **options)
    assert error(tensor, refined) < error(tensor, truth) < error(tensor, rough)
    assert refined.report.n_iter == rough.report.n_iter + 3


def test_the_best_of_several_starts_is_kept():
    tensor = np.random.default_rng(0).standard_normal((9, 8, 7))
    options = {"init": "random", "stabilize": False, "random_state": 1}
    errors = [
        error(
            tensor,
            randomized_parafac(tensor, 4, n_starts=n, **options),
        )
        for n in (1, 2, 4, 12)
    ]
    assert np.all(np.diff(errors) < 1e-12)
    assert errors[-1] < errors[0]


@pytest.mark.parametrize("method", ["als", "bcd", "deflation"])
def test_without_compression_the_seed_does_not_matter(method):
    tensor = np.random.default_rng(0).standard_normal((9, 8, 7))
    first, second = (
        randomized_parafac(tensor, 4, method=method, compress_modes=[], random_state=s)
        for s in (0, 1)
    )
    np.testing.assert_array_equal(full(first), full(second))
    assert first.report.core_shape == tensor.shape
    assert first.report.compression_error == 0


def test_a_matrix_gets_its_truncated_svd(backend):
    matrix, _ = planted((60, 45), 6, noise=0.2)
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    cp = randomized_parafac(matrix, 4, random_state=0)
    assert error(matrix, cp) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("shape", [(12, 13, 14), (12, 13, 8, 9)])
def test_the_eigenvalue_start_is_exact_for_orthogonal_factors(shape):
    factors = [np.linalg.qr(f)[0] for f in planted(shape, 8)[1][1]]
    tensor = full((np.arange(1.0, 9), factors))
    cp = randomized_parafac(tensor, 8, init="gevd", n_iter_max=0, random_state=0)
    assert error(tensor, cp) < 1e-8
