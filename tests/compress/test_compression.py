import numpy as np
import pytest
import tensorly as tl
from tensorly.tucker_tensor import TuckerTensor

from tensorly_rcp import compress, randomized_parafac
from tensorly_rcp._compress.sketches import SKETCHES
from tests.helpers import RANK, SHAPE, error, host, planted, wide


def direct_error(tensor, small):
    return np.linalg.norm(tensor - wide(small.to_tensor())) / np.linalg.norm(tensor)


@pytest.mark.parametrize("sketch", SKETCHES)
def test_every_sketch_captures_a_low_rank_tensor(backend, sketch):
    tensor, _ = planted()
    small = compress(tensor, RANK, sketch=sketch, n_power_iter=0, random_state=0)
    assert tl.is_tensor(small.core)
    assert tuple(small.core.shape) == (13, 13, 13)
    assert small.error < 1e-12
    assert direct_error(tensor, small) < 1e-12


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("shape", [(40, 30), (20, 4, 30), (14, 15, 3, 16, 2)])
def test_core_is_the_projection_and_error_is_true(shape, dtype):
    tensor, _ = planted(shape, 2, 0.2, dtype=dtype)
    small = compress(tensor, 2, n_oversamples=4, random_state=0)
    expected = tensor
    for mode, basis in enumerate(small.bases):
        assert (basis is None) == (shape[mode] <= 6)
        if basis is not None:
            assert basis.dtype == dtype
            np.testing.assert_allclose(basis.conj().T @ basis, np.eye(6), atol=1e-6)
            expected = tl.tenalg.mode_dot(expected, basis.conj().T, mode)
    assert small.core.dtype == dtype and small.shape == shape
    np.testing.assert_allclose(small.core, expected, atol=1e-3)
    assert small.error == pytest.approx(direct_error(tensor, small), rel=1e-4)


def test_oversampling_per_mode_and_choice_of_modes():
    tensor, _ = planted()
    assert compress(tensor, 3, n_oversamples=[1, 2, 0], random_state=0).core.shape == (
        4,
        5,
        3,
    )
    assert compress(tensor, 3, modes=[0, -1], random_state=0).core.shape == (13, 20, 13)


def test_an_uncompressed_core_is_not_the_callers_array():
    tensor, _ = planted()
    small = compress(tensor, 3, modes=[], random_state=0)
    assert small.error == 0
    np.testing.assert_array_equal(small.core, tensor)
    assert not np.shares_memory(small.core, tensor)


def test_power_iterations_approach_the_optimal_truncation():
    matrix, _ = planted((150, 120), 5, noise=1.0)
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[7:]) / np.linalg.norm(values)
    errors = [
        compress(matrix, 5, n_oversamples=2, n_power_iter=q, random_state=0).error
        for q in (0, 1, 2)
    ]
    assert errors[0] > 1.1 * best
    assert errors[0] > errors[1] > errors[2] >= best
    assert errors[2] < 1.01 * best


def test_to_tucker(backend):
    small = compress(planted(noise=0.1)[0], RANK, modes=[0, 1], random_state=0)
    expected = host(tl.tucker_to_tensor(small.to_tucker()))
    np.testing.assert_allclose(host(small.to_tensor()), expected, atol=1e-10)


def test_a_fit_of_a_compressed_tensor_reports_against_the_original(backend):
    tensor, _ = planted(noise=0.1)
    small = compress(tensor, RANK, random_state=0)
    cp = randomized_parafac(small, RANK, random_state=0)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), rel=1e-8)
    assert cp.report.relative_error < 0.1
    assert cp.report.compression_error == pytest.approx(small.error)


def test_a_tucker_tensor_need_not_be_orthonormal():
    rng = np.random.default_rng(0)
    core, _ = planted((5, 4, 6), RANK, noise=0.05)
    factors = [rng.random((n, k)) for n, k in zip((24, 20, 5), core.shape)]
    tucker = TuckerTensor((core, factors))
    cp = randomized_parafac(tucker, RANK, random_state=0)
    assert cp.report.relative_error == pytest.approx(error(tucker.to_tensor(), cp))
    assert cp.report.relative_error < 0.05


@pytest.mark.parametrize(
    "option",
    [{"n_refine": 1}, {"n_oversamples": 3}, {"mask": np.ones(SHAPE)}],
    ids=lambda option: next(iter(option)),
)
def test_options_that_need_the_full_tensor_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        randomized_parafac(compress(planted()[0], RANK, random_state=0), RANK, **option)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("background", [1.0, 0.0])
def test_sampling_does_not_miss_a_component_on_a_few_entries(noise, background):
    tensor, _ = planted((150, 150, 150), 4, noise)
    size = np.linalg.norm(tensor)
    tensor *= background
    tensor[140:142, 77:79, 30:32] += 0.03 * size / np.sqrt(8)
    for seed in range(3):
        report = randomized_parafac(tensor, 5, n_refine=0, random_state=seed).report
        assert report.relative_error < 1.002 * noise * background + 1e-7


def test_sampled_compression_is_refined_to_the_noise_floor(backend):
    tensor, truth = planted((140, 130, 125), 4, 0.2)
    cp = randomized_parafac(tensor, 4, random_state=0)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), rel=1e-9)
    assert cp.report.relative_error < error(tensor, truth)
