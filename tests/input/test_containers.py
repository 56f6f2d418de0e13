"""The contract that the adapter of every kind of container meets."""

import dask.array
import h5py
import numpy as np
import pytest
import pyttb
import tensorly as tl
import xarray
import zarr

from tensorly_rcp._input.containers import open_container
from tensorly_rcp._input.containers.netcdf import NetCDFVariable
from tensorly_rcp._input.conversion import working_dtype
from tensorly_rcp._input.source import open_source
from tensorly_rcp._operands.blocks import whole
from tests.helpers import CountingSource, host
from tests.input.files import netcdf
from tests.sparse.containers import KINDS as SPARSE_KINDS
from tests.sparse.containers import as_sparse

VALUES = np.arange(120, dtype="float32").reshape(4, 5, 6)
HIDDEN = VALUES % 7 == 0
MASKED = np.ma.array(VALUES, mask=HIDDEN)
SPARSE = {"is_sparse": True}
CHUNKS, DIMS = (2, 3, 4), ("time", "y", "x")


def on_backend(name):
    tl.set_backend(name)
    array = tl.tensor(VALUES)
    tl.set_backend("numpy")
    return array


def memmap(path):
    np.save(path / "a.npy", np.asfortranarray(VALUES))
    return np.load(path / "a.npy", mmap_mode="r")


def hdf5(path):
    file = h5py.File(path / "a.h5", "w", driver="core", backing_store=False)
    return file.create_dataset("a", data=VALUES, chunks=CHUNKS)


def unloaded(path, suffix):
    data, path = xarray.Dataset({"a": (DIMS[::-1], VALUES.T)}), path / f"a.{suffix}"
    if suffix == "nc":
        data.to_netcdf(path, encoding={"a": {"chunksizes": CHUNKS[::-1]}})
        return xarray.open_dataset(path)["a"].T
    data.to_zarr(path, encoding={"a": {"chunks": CHUNKS[::-1]}}, consolidated=False)
    return xarray.open_zarr(path, chunks=None, consolidated=False)["a"].T


#: How to make each kind, and where its answers differ from those of a plain source.
KINDS = {
    "numpy": (lambda _: VALUES, {"in_memory": True}),
    "torch": (lambda _: on_backend("pytorch"), {"in_memory": True}),
    "jax": (lambda _: on_backend("jax"), {"in_memory": True}),
    "lists": (lambda _: [list(part) for part in VALUES], {"in_memory": True}),
    "masked": (lambda _: MASKED, {"in_memory": True, "may_mark_missing": True}),
    **{
        f"sparse {kind}": (lambda _, kind=kind: as_sparse(VALUES, kind), SPARSE)
        for kind in SPARSE_KINDS
    },
    "sparse dask": (
        lambda _: dask.array.from_array(as_sparse(VALUES, "pydata"), CHUNKS),
        SPARSE | {"chunks": CHUNKS},
    ),
    "memmap": (memmap, {"order": (2, 1, 0)}),
    "hdf5": (hdf5, {"chunks": CHUNKS}),
    "zarr": (
        lambda path: zarr.create_array(path, data=VALUES, chunks=CHUNKS),
        {"chunks": CHUNKS},
    ),
    "reader": (lambda _: CountingSource(VALUES), {}),
    "dask": (lambda _: dask.array.from_array(VALUES, CHUNKS), {"chunks": CHUNKS}),
    "masked dask": (
        lambda _: dask.array.from_array(MASKED, CHUNKS),
        {"chunks": CHUNKS, "may_mark_missing": True},
    ),
    "masked reader": (lambda _: CountingSource(MASKED), {"may_mark_missing": True}),
    "list of masked": (
        lambda _: list(MASKED),
        {"in_memory": True, "may_mark_missing": True},
    ),
    "pyttb": (lambda _: pyttb.tensor(VALUES), {"in_memory": True, "order": (2, 1, 0)}),
    "netcdf": (
        lambda path: netcdf(path, MASKED, DIMS, CHUNKS, encoding="utf-8", order="F"),
        {"chunks": CHUNKS, "names": DIMS, "may_mark_missing": True},
    ),
    "xarray over netcdf": (
        lambda path: unloaded(path, "nc"),
        {"chunks": CHUNKS, "names": DIMS},
    ),
    "xarray over zarr": (
        lambda path: unloaded(path, "zarr"),
        {"chunks": CHUNKS, "names": DIMS},
    ),
    "xarray variable": (
        lambda _: xarray.Variable(DIMS, VALUES),
        {"in_memory": True, "names": DIMS},
    ),
    "xarray": (
        lambda _: xarray.DataArray(VALUES, dims=DIMS),
        {"in_memory": True, "names": DIMS},
    ),
    "xarray over dask": (
        lambda _: xarray.DataArray(dask.array.from_array(VALUES, CHUNKS), dims=DIMS),
        {"chunks": CHUNKS, "names": DIMS},
    ),
}
PLAIN = {
    "in_memory": False,
    "may_mark_missing": False,
    "order": (0, 1, 2),
    "chunks": None,
}
PLAIN |= {"is_sparse": False}


@pytest.mark.parametrize("kind", KINDS)
def test_contract(kind, tmp_path):
    make, differences = KINDS[kind]
    container, expected = open_container(make(tmp_path), "a"), PLAIN | differences
    assert container.shape == VALUES.shape
    assert working_dtype(container.array) == "float32"
    assert tuple(label[0] for label in container.labels or ()) == expected.pop(
        "names", ()
    )
    assert {question: getattr(container, question) for question in expected} == expected
    window = (slice(1, 4), slice(2, 3), slice(0, 5))
    values, hidden = container.read(window)
    np.testing.assert_equal(
        hidden, HIDDEN[window] if expected["may_mark_missing"] else None
    )
    shown = True if hidden is None else ~hidden
    np.testing.assert_array_equal(host(values) * shown, VALUES[window] * shown)
    again, also_hidden = container.part(window).read(whole(values.shape))
    np.testing.assert_equal((host(again), also_hidden), (host(values), hidden))


def test_labels_hold_names_coordinates_and_units():
    time = ("time", [0.0, 0.5, 1.0, 1.5], {"units": "s"})
    labels = open_source(xarray.DataArray(VALUES, {"time": time}, DIMS)).labels
    np.testing.assert_equal(
        [tuple(label) for label in labels], [time, ("y", None, {}), ("x", None, {})]
    )
    assert open_source(VALUES).labels is None


def test_netcdf_is_read_under_the_lock_that_xarray_uses():
    lock, taken = xarray.backends.locks.HDF5_LOCK, []

    class Variable:
        def __getitem__(self, window):
            taken.append(lock.locked())
            return VALUES[window]

    NetCDFVariable(Variable(), "mask").read(whole(VALUES.shape))
    assert taken == [True] and not lock.locked()
