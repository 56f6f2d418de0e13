"""In any container, the reported error is true and hidden values are ignored."""

import warnings

import dask.array
import numpy as np
import pytest
import tensorly as tl
import xarray
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tensorly_rcp import randomized_parafac
from tensorly_rcp._warnings import EmptySliceWarning
from tests.helpers import CountingSource, assert_same_factors, full, planted, wide

CONTAINERS = {
    "numpy": lambda array, chunks: array,
    "fortran": lambda array, chunks: array.copy(order="F"),
    "list": lambda array, chunks: list(array),
    "reader": CountingSource,
    "dask": lambda array, chunks: dask.array.from_array(array, chunks),
    "xarray": lambda array, chunks: xarray.DataArray(array),
    "torch": lambda array, chunks: on_torch(array),
}
#: These cannot hide entries of their own.
PLAIN = ("xarray", "torch")


def on_torch(array):
    tl.set_backend("pytorch")
    tensor = tl.tensor(array)
    tl.set_backend("numpy")
    return tensor


@st.composite
def problems(draw):
    shape = tuple(draw(st.lists(st.integers(3, 9), min_size=2, max_size=4)))
    dtype = draw(st.sampled_from(["float64", "float32", "complex128", "int32"]))
    holder, mask_holder = (draw(st.sampled_from(list(CONTAINERS))) for _ in "ab")
    modes = st.lists(st.integers(0, len(shape) - 1), unique=True, max_size=2)
    return {
        "shape": shape,
        "dtype": dtype,
        "holders": (holder, mask_holder),
        "chunks": [
            tuple(draw(st.integers(n // 2 + 1, n)) for n in shape) for _ in "ab"
        ],
        "mask shape": tuple(draw(st.sampled_from([n, n, n, 1])) for n in shape),
        "weighted": draw(st.booleans()),
        "own gaps": holder not in PLAIN and draw(st.booleans()),
        "seed": draw(st.integers(0, 99)),
        "options": {
            "method": draw(st.sampled_from(["als", "bcd"])),
            "non_negative": [] if dtype == "complex128" else draw(modes),
            "l2_reg": draw(st.sampled_from([0, 0.1])),
            "max_memory": draw(st.sampled_from([None, "1MB"])),
        },
    }


@settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
)
@given(problems())
def test_the_error_is_true_and_hidden_values_change_nothing(problem):
    shape, dtype, seed = problem["shape"], problem["dtype"], problem["seed"]
    rng = np.random.default_rng(seed)
    field = complex if dtype == "complex128" else float
    tensor = (20 * planted(shape, 2, 0.2, seed, field, field is float)[0]).astype(dtype)
    mask = rng.random(problem["mask shape"]) < 0.8
    mask.flat[0] = True
    if problem["weighted"]:
        mask = mask * rng.uniform(0.1, 5, mask.shape)
    own = rng.random(shape) < 0.1 * problem["own gaps"]
    weights = mask * ~own

    def fit(junk):
        values = np.where(weights > 0, tensor, junk).astype(dtype)
        values = np.ma.array(values, mask=own) if problem["own gaps"] else values
        parts = zip(problem["holders"], (values, mask), problem["chunks"])
        data, given = (CONTAINERS[kind](array, chunks) for kind, array, chunks in parts)
        brief = {"n_iter_max": 3, "n_starts": 1, "random_state": seed}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmptySliceWarning)
            return randomized_parafac(
                data, 2, mask=given, **brief, **problem["options"]
            )

    cp = fit(0)
    loss, energy = (
        np.sum(weights * abs(x) ** 2) for x in (tensor - full(cp), wide(tensor))
    )
    assert cp.report.relative_error == pytest.approx(
        (loss / energy) ** 0.5, rel=1e-4, abs=1e-6
    )
    assert_same_factors(fit(-9999 if dtype == "int32" else np.nan), cp)
