"""Every feature on a simulated torch device and on a second JAX device."""

import functools
from contextlib import nullcontext

import dask
import numpy as np
import pytest
import tensorly as tl
from scipy.sparse import coo_array
from tensorly.datasets import load_indian_pines

import tensorly_rcp as rcp
from tensorly_rcp._operands import entrywise
from tensorly_rcp._operands.dense.tensor import Dense
from tests.backend.features import FEATURES, FROM_HOST, MASK, TENSOR, TRUTH
from tests.backend.test_backends import only_jax
from tests.helpers import CountingSource, congruence, full, planted, random_mask

torch = pytest.importorskip("torch")
from tests.backend.simulated import (  # noqa: E402
    DEVICE,
    LARGEST_BATCH,
    Accelerator,
    OnDevice,
)

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_rcp.EmptySliceWarning")
ALL = FEATURES | FROM_HOST


def narrow(array):
    kind = array.dtype.kind
    return array.astype({"f": "float32", "c": "complex64"}.get(kind, array.dtype))


def there(array):
    return OnDevice(torch.tensor(array, device="cpu"))


@functools.cache
def on_numpy(name):
    tl.set_backend("numpy")
    return ALL[name](np.asarray)


def assert_like_numpy(found, name, tolerance):
    for ours, theirs in zip(found, on_numpy(name), strict=True):
        assert np.linalg.norm(ours - theirs) <= tolerance * np.linalg.norm(theirs)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", ALL)
def test_every_feature_on_an_accelerator(name, float64):
    tl.set_backend("pytorch")
    with (
        Accelerator(float64),
        DEVICE if name in FROM_HOST else nullcontext(),
        dask.config.set(scheduler="synchronous"),
    ):
        found = ALL[name](there if float64 else lambda array: there(narrow(array)))
    assert all(isinstance(array, OnDevice) for array in found)
    assert {array.real.dtype for array in found} == {
        torch.float64 if float64 else torch.float32
    }
    assert_like_numpy([a.numpy(True) for a in found], name, 1e-6 if float64 else 1e-3)


@only_jax
@pytest.mark.parametrize("name", ALL)
def test_every_feature_on_a_second_jax_device(name, backend):
    import jax

    second = jax.devices("cpu")[1]
    with jax.default_device(second) if name in FROM_HOST else nullcontext():
        found = ALL[name](lambda array: jax.device_put(array, second))
    assert all(array.devices() == {second} for array in found)
    assert_like_numpy(map(np.asarray, found), name, 1e-6)


def counted(tensor, rank, **options):
    """What a fit costs the device. "copied back" is a fraction of the data's bytes."""
    if "mask" in options:
        options["mask"] = there(options["mask"])
    with Accelerator() as device:
        rcp.randomized_parafac(there(tensor), rank, random_state=0, **options)
    return {**device.count, "copied back": device.count["bytes back"] / tensor.nbytes}


@pytest.mark.parametrize(
    ("non_negative", "operations", "waits"), [(False, 800, 80), (True, 4000, 150)]
)
def test_the_cost_of_indian_pines(non_negative, operations, waits):
    count = counted(load_indian_pines().tensor, 20, non_negative=non_negative)
    assert count["operations"] <= operations and count["waits"] <= waits
    assert count["copied back"] <= 0.05


LARGE = (130, 120, 110)
RNG = np.random.default_rng(0)
#: A change to the tensor, and the options.
COPYING = {
    "mask": lambda x: (x, {"mask": random_mask(LARGE)}),
    "mask of numbers": lambda x: (x, {"mask": random_mask(LARGE).astype("float32")}),
    "weights": lambda x: (x, {"mask": RNG.random(LARGE, "float32")}),
    # A list of entries is sorted on the host, at a cost in proportion to its length.
    "few observed": lambda x: (x, {"mask": random_mask(LARGE, 0.995)}),
    "robust, with a sparse part": lambda x: (x, {"sparsity": 0.1}),
    "sparse counts": lambda x: (x * random_mask(LARGE, 0.99), {"loss": "poisson"}),
    "huge norm": lambda x: (x * 1e20, {}),
    "zeros": lambda x: (x * 0, {}),
}


@pytest.mark.parametrize("name", COPYING)
def test_little_is_copied_back(name, monkeypatch):
    # The cores of all robust rounds are a tenth of so small a tensor.
    monkeypatch.setattr("tensorly_rcp._fit.policy.HOST_COST", 0)
    tensor, truth = planted(LARGE, 1, dtype="float32", positive=True)
    tensor, options = COPYING[name](tensor)
    count = counted(tensor, 1, init=truth, n_iter_max=1, **options)
    assert count["copied back"] <= 0.05


def test_a_file_is_streamed_through_the_default_device():
    tensor, truth = planted(LARGE, 1, dtype="float32")
    tl.set_backend("pytorch")
    with Accelerator() as device, DEVICE:
        cp = rcp.randomized_parafac(
            CountingSource(tensor), 1, max_memory="3MB", random_state=0
        )
    assert congruence((None, [f.numpy(True) for f in cp.factors]), truth) > 0.9999
    assert device.count["bytes up"] >= tensor.nbytes
    assert device.count["bytes back"] <= 0.05 * tensor.nbytes


def test_a_sparse_tensor_and_a_dense_mask_of_a_list():
    tensor = TENSOR * MASK
    expected = rcp.project(TRUTH, tensor, 0)
    with Accelerator():
        scores = rcp.project(TRUTH, OnDevice(torch.tensor(tensor).to_sparse()), 0)
        np.testing.assert_allclose(scores.numpy(True), expected)
        scores = rcp.project(TRUTH, there(tensor), 0, mask=coo_array(MASK))
        expected = rcp.project(TRUTH, tensor, 0, mask=MASK)
        np.testing.assert_allclose(scores.numpy(True), expected)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf, 1j])
def test_bad_weights_on_a_device_are_named(bad):
    with Accelerator(), pytest.raises(ValueError, match=f"mask holds {bad}"):
        rcp.project(TRUTH, there(TENSOR), 0, mask=there(np.where(MASK, 2, bad)))


def test_a_product_with_a_matrix_on_the_cpu():
    matrix = np.ones((2, len(TENSOR)))
    with Accelerator():
        cp = rcp.randomized_parafac(there(TENSOR), 3, init=TRUTH, n_iter_max=1)
        product = cp.mode_dot(torch.tensor(matrix), 0).factors[0].numpy(True)
    np.testing.assert_allclose(product, matrix @ cp.factors[0].numpy(True))


def test_unsigned_weights_on_a_device():
    weights = (1 + MASK).astype("uint16")
    with Accelerator():
        scores = rcp.project(TRUTH, there(TENSOR), 0, mask=there(weights)).numpy(True)
    np.testing.assert_allclose(scores, rcp.project(TRUTH, TENSOR, 0, mask=weights))


def test_more_samples_than_one_batch_of_the_eigensolver():
    tensor, truth = planted((LARGEST_BATCH + 1, 3, 2), 2)
    mask = np.ones(tensor.shape, bool)
    mask[::2, 0, 0] = False
    with Accelerator():
        scores = rcp.project(truth, there(tensor), 0, mask=there(mask))
    np.testing.assert_allclose(scores.numpy(True), truth[1][0], atol=1e-8)


def test_an_accelerator_without_autocast(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: DEVICE)
    with pytest.raises(RuntimeError):
        torch.autocast(DEVICE.type, enabled=False)
    scores = rcp.project(TRUTH, torch.tensor(full(TRUTH)), 0)
    np.testing.assert_allclose(scores, TRUTH[1][0], atol=1e-9)


def test_a_device_that_lacks_float64_only_in_its_kernels():
    with Accelerator(float64=False, allocates=True):
        tensor = there(narrow(TENSOR))
        cp = rcp.randomized_parafac(tensor, 3, random_state=0)
        found = [*cp.factors, rcp.project(TRUTH, tensor, 0)]
    assert all(isinstance(a, OnDevice) and a.dtype == torch.float32 for a in found)
    assert congruence((None, [f.numpy(True) for f in cp.factors]), TRUTH) > 0.99


@pytest.mark.parametrize("allocates", [False, True])
def test_a_saved_model_loads_onto_a_default_device_without_float64(tmp_path, allocates):
    rcp.save_cp(tmp_path / "model", TRUTH)
    tl.set_backend("pytorch")
    with Accelerator(False, allocates), DEVICE:
        factor = rcp.load_cp(tmp_path / "model").factors[0]
    np.testing.assert_array_equal(factor.numpy(True), narrow(TRUTH[1][0]))


@only_jax
@pytest.mark.parametrize("sharded", [False, True])
def test_jaxs_cleaned_tensor_is_laid_out_like_the_data(backend, monkeypatch, sharded):
    import jax

    place = jax.devices("cpu")[1]
    if sharded:
        mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], ("rows",))
        place = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    tensor = jax.device_put(TENSOR, place)

    def stop(block, rule, factors, room):
        raise InterruptedError(room.sharding.is_equivalent_to(tensor.sharding, 3))

    monkeypatch.setattr(entrywise, "_new_array", stop)
    with pytest.raises(InterruptedError, match="True"):
        rcp.project(TRUTH, tensor, 0, loss="robust")


@only_jax
def test_a_model_that_was_solved_on_the_host_joins_its_sharded_data(backend):
    import jax

    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], ("rows",))
    layout = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    tensor = jax.device_put(TENSOR, layout)
    cp = rcp.randomized_parafac(tensor, 3, non_negative=True, n_refine=0, n_iter_max=2)
    assert all(a.devices() == tensor.devices() for a in (cp.weights, *cp.factors))


@only_jax
def test_jax_selects_entries_on_a_device_that_is_not_the_cpu(backend, monkeypatch):
    monkeypatch.setattr("tensorly_rcp._backend.on_jax.is_on_cpu", lambda _: False)
    tensor = TENSOR * MASK
    listed = entrywise.nonzeros(Dense.of(tl.tensor(tensor)))
    np.testing.assert_array_equal(listed.coords, np.nonzero(tensor))
    np.testing.assert_array_equal(listed.values, tensor[tensor != 0])
