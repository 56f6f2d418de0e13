"""Arrays stay on their own backend and device, and TensorLy's state is untouched."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import tensorly_rcp as rcp
from tests.helpers import (
    RANK,
    assert_same_factors,
    error,
    host,
    planted,
    random_mask,
)

only_torch = pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
only_jax = pytest.mark.parametrize("backend", ["jax"], indirect=True)


def run_python(code):
    command = [sys.executable, "-c", code]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "random", "n_iter_max": 4},
        {"method": "bcd"},
        {"non_negative": True},
    ],
    ids=str,
)
def test_own_backend_and_same_model_as_numpy(backend, options):
    tensor, _ = planted(noise=0.1, positive=True)
    native = tl.tensor(tensor)
    tl.set_backend("numpy")
    cp = rcp.randomized_parafac(native, RANK, random_state=0, **options)
    assert tl.get_backend() == "numpy"
    assert all(type(part) is type(native) for part in (cp.weights, *cp.factors))
    assert type(cp.to_tensor()) is type(native)
    expected = rcp.randomized_parafac(tensor, RANK, random_state=0, **options)
    assert_same_factors(cp, expected, atol=1e-6)
    np.testing.assert_array_equal(host(native), tensor)


@only_torch
def test_no_thread_sees_the_switch_even_after_an_error(backend):
    native = tl.tensor(planted()[0])
    tl.set_backend("numpy")

    def fail(*_):
        with ThreadPoolExecutor(1) as fresh:
            raise RuntimeError(fresh.submit(tl.get_backend).result())

    with ThreadPoolExecutor(1) as worker:
        failure = worker.submit(rcp.randomized_parafac, native, RANK, callback=fail)
        assert str(failure.exception()) == "numpy"
        assert worker.submit(tl.get_backend).result() == "numpy"
        tl.set_backend("pytorch")
        assert worker.submit(tl.get_backend).result() == "pytorch"


@only_torch
def test_a_threads_own_backend_does_not_become_the_default(backend):
    tl.set_backend("numpy")
    tl.set_backend("pytorch", local_threadsafe=True)
    rcp.randomized_parafac(planted()[0], RANK, random_state=0)
    with ThreadPoolExecutor(1) as fresh:
        assert (tl.get_backend(), fresh.submit(tl.get_backend).result()) == (
            "pytorch",
            "numpy",
        )


@only_torch
def test_torch_parameters_half_precision_and_views(backend):
    import torch

    tensor = torch.tensor(planted()[0])
    tl.set_backend("numpy")
    parameter = torch.nn.Parameter(tensor)
    cp = rcp.randomized_parafac(parameter, RANK, random_state=0)
    assert parameter.requires_grad and not any(f.requires_grad for f in cp.factors)
    assert error(tensor, cp) < 1e-9
    assert (
        rcp.randomized_parafac(tensor.bfloat16(), RANK, random_state=0).weights.dtype
        == torch.float32
    )
    view = torch.tensor(planted(dtype=complex)[0]).conj().permute(2, 0, 1)[::2]
    assert error(view, rcp.randomized_parafac(view, RANK, random_state=0)) < 1e-9


@only_torch
@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_torch_tensor_is_refused_with_its_remedy(backend):
    import torch

    tensor = torch.tensor(planted()[0])
    with pytest.raises(TypeError, match="get_mask"):
        rcp.randomized_parafac(torch.masked.masked_tensor(tensor, tensor > 0), RANK)


@only_torch
def test_new_torch_arrays_are_made_on_the_inputs_device(backend, monkeypatch):
    import torch

    array, truth = planted(noise=0.1, positive=True)
    tensor, mask = torch.tensor(array), random_mask()
    large = torch.tensor(planted((140, 130, 125), RANK, 0.1)[0])
    # Arrays from NumPy ignore the default device, so watch that each is then moved.
    unmoved, from_numpy, to = {}, torch.from_numpy, torch.Tensor.to

    def made(values):
        result = from_numpy(values)
        unmoved[result.data_ptr()] = result
        return result

    def moved(self, target):
        if isinstance(target, torch.device):
            unmoved.pop(self.data_ptr(), None)
        return to(self, target)

    monkeypatch.setattr(torch, "from_numpy", made)
    monkeypatch.setattr(torch.Tensor, "to", moved)
    variants = [
        {"method": "bcd", "l2_reg": 0.1},
        {"init": "random", "sketch": "columns", "n_power_iter": 1},
        {"mask": mask, "non_negative": True, "n_oversamples": 4},
        {"init": truth, "fixed_modes": [1]},
        {"max_memory": "150kB", "mask": mask, "n_starts": 1},
    ]
    # Anything created without the input's device lands on "meta", and has no values.
    with torch.device("meta"):
        results = [
            rcp.randomized_parafac(tensor, RANK, **v).factors[0] for v in variants
        ]
        results.append(rcp.randomized_parafac(large, RANK, random_state=0).factors[0])
        results.append(rcp.project(truth, tensor, 0, mask=mask))
        results.append(
            rcp.compress(tensor, RANK, modes=[0], random_state=0).to_tucker().factors[1]
        )
        results.append(rcp.rank_sweep(tensor, [2], random_state=0).models[2].weights)
    assert {result.device.type for result in results} == {"cpu"}
    assert not unmoved


@only_jax
def test_jax_results_are_on_the_inputs_device(backend):
    import jax

    ones = jax.device_put(np.ones((14, 3, 2), "float32"), jax.devices()[1])
    cp = rcp.randomized_parafac(ones, 1)
    found = {(p.device.id, p.dtype.name) for p in (cp.weights, *cp.factors)}
    assert found == {(1, "float32")}


def test_optional_packages_are_not_imported():
    code = (
        "import sys, tensorly_rcp as rcp\n"
        "rcp.randomized_parafac([[1, 2], [3, 4]], 1)\n"
        "print({'torch', 'jax', 'matplotlib', 'dask', 'xarray'} & set(sys.modules))"
    )
    assert run_python(code) == "set()"


def test_only_the_backend_folder_imports_torch_or_jax():
    files = Path(rcp.__file__).parent.rglob("*.py")
    pattern = re.compile(r"^\s*(import|from) (torch|jax)\b", re.MULTILINE)
    assert {f.parent.name for f in files if pattern.search(f.read_text("utf-8"))} == {
        "_backend"
    }
