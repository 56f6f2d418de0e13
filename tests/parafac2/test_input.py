"""Every kind of container gives the same model, and bad input says what to do."""

import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from scipy import sparse

import tensorly_rcp as rcp
from tests.helpers import CountingSource
from tests.parafac2.cases import assert_same, error, fit, fitted, gaps, small

SLICES = small().slices
CUBE = np.stack([x[:10] for x in SLICES])


def once(slices, **keywords):
    return fit(slices, n_refine=1, n_starts=1, **keywords)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_backend_gets_the_same_model_back(backend, dtype):
    # JAX compiles for each length, so there are only two.
    slices = [x[: 9 + k % 2].astype(dtype) for k, x in enumerate(SLICES)]
    mask = gaps(slices, 0.1)[1] if dtype == "float64" else None
    given = list(map(tl.tensor, slices))
    tl.set_backend("numpy")
    model = once(given, mask=mask)
    assert_same(model, once(slices, mask=mask), atol=1e-5)
    scores = rcp.project(model, given, 0, mask=mask)
    for part in (model.weights, *model.factors, *model.projections, scores):
        assert type(part) is type(given[0]) and part.dtype == given[0].dtype


@pytest.mark.parametrize("float64", [True, False])
def test_on_an_accelerator(float64):
    torch = pytest.importorskip("torch")
    from tests.backend.simulated import Accelerator, OnDevice

    cube, mask = CUBE.astype("float32"), np.stack(gaps(CUBE, 0.1)[1])
    mask[2, 4] = False
    with Accelerator(float64):
        model = once(OnDevice(torch.tensor(cube)), mask=OnDevice(torch.tensor(mask)))
        assert all(
            isinstance(x, OnDevice) for x in (*model.factors, *model.projections)
        )
        scores = model.factors[0].numpy(True)
    np.testing.assert_allclose(scores, once(cube, mask=mask).factors[0], atol=1e-4)


def test_files_and_other_containers(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        datasets = [file.create_dataset(str(k), data=x) for k, x in enumerate(CUBE)]
        for slices in (
            CUBE.tolist(),
            np.asfortranarray(CUBE),
            np.load(tmp_path / "cube.npy", mmap_mode="r"),
            datasets,
            da.from_array(CUBE, (3, 5, 20)),
            sparse.coo_array(CUBE),
            [sparse.csc_matrix(CUBE[0]), sparse.lil_array(CUBE[1]), *CUBE[2:]],
        ):
            assert_same(once(slices), once(list(CUBE)), atol=1e-6)


def test_a_file_is_read_four_times_and_once_with_gaps():
    sources, cube = list(map(CountingSource, SLICES)), CountingSource(CUBE, (3, 5, 5))
    assert error(SLICES, fit(sources)) < 1.001 * fitted().report.relative_error
    assert {source.passes for source in sources} == {4}
    fit(cube)
    assert (cube.passes, cube.reads_off_chunks) == (4, 0)
    fit(cube, mask=gaps(CUBE)[1])
    assert cube.passes == 5


@pytest.mark.parametrize("kind", ["file", "sparse"])
def test_the_slices_are_never_all_dense_in_memory(kind):
    slices = [sparse.random_array((100, 1000), density=0.01, rng=k) for k in range(30)]
    given = (
        slices if kind == "sparse" else [CountingSource(x.toarray()) for x in slices]
    )
    tracemalloc.start()
    fit(given, 2, n_starts=1, n_iter_max=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 100 * 1000 * 8 / 4


def test_padding_is_dropped_and_other_empty_rows_keep_their_places():
    padded = np.full((len(SLICES), 17, 20), np.nan)
    for target, x in zip(padded, SLICES):
        target[: len(x)] = x
    model = fit(padded, mask=np.isfinite(padded))
    assert [len(p) for p in model.projections] == [len(x) for x in SLICES]
    assert error(SLICES, model) == pytest.approx(fitted().report.relative_error, 1e-3)
    padded[0, 4] = np.nan
    model = fit(np.ma.masked_invalid(padded))
    assert np.flatnonzero(~model.projections[0].any(axis=1)).tolist() == [4]
    assert np.allclose(model.to_tensor()[0, 5], SLICES[0][5], atol=0.3)


def test_a_mask_may_broadcast_or_be_none_for_a_slice():
    mask = np.add.outer(np.arange(10), np.arange(20)) % 4 > 0
    expected = once(CUBE, mask=np.stack([mask] * 8))
    assert_same(once(list(CUBE), mask=mask), expected)
    assert_same(once(list(CUBE), mask=np.stack([mask] * 8).astype(float)), expected)
    assert_same(once(list(CUBE), mask=[None] * 8), once(CUBE))


def test_a_column_without_entries_gives_a_warning():
    with pytest.warns(rcp.EmptySliceWarning, match="index 3"):
        model = fit(SLICES, mask=np.arange(20) != 3)
    assert abs(model.factors[2][3]).max() < 1e-10


def changed(index, matrix):
    return [matrix if k == index else x for k, x in enumerate(SLICES)]


def with_nan(matrix):
    matrix = matrix.copy()
    matrix[4, 7] = np.nan
    return matrix


FRAMES = [pd.DataFrame(x, columns=list("abcdefghijklmnopqrst")) for x in SLICES]


@pytest.mark.parametrize(
    ("slices", "keywords", "message"),
    [
        ([], {}, "slices is empty; give a list"),
        ({"a": CUBE[0]}, {}, r"list\(slices.values\(\)\)"),
        (CUBE[0], {}, r"shape \(10, 20\); slices must be a list"),
        (changed(2, CUBE), {}, r"slices\[2\] has shape"),
        (changed(5, CUBE[0].T), {}, r"slices\[5\] has 10 columns.*transpose"),
        (changed(3, CUBE[0, :2]), {}, r"slices\[3\] has 2 row.*lower rank"),
        (changed(3, CUBE[0, :0]), {}, r"slices\[3\] has 0 row"),
        (changed(1, with_nan(CUBE[0])), {}, r"slices\[1\].*\(4, 7\); pass mask"),
        (changed(1, sparse.csr_array(with_nan(CUBE[0]))), {}, r"\[1\].*\(4, 7\)"),
        (changed(1, CUBE[0] * 1j), {}, r"slices\[1\] is complex"),
        (changed(1, CUBE[0].astype(str)), {}, r"slices\[1\] must hold numbers"),
        ([FRAMES[0], FRAMES[1].iloc[:, ::-1]], {}, r"slices\[1\] and slices\[0\]"),
        (0 * CUBE, {}, "only zeros"),
        (CUBE, {"rank": 21}, "20 column"),
        (CUBE, {"rank": 0.5}, "rank is 0.5"),
        (CUBE, {"mask": np.arange(8)[:, None, None] != 6}, r"slices\[6\] has 0 row"),
        (CUBE, {"mask": np.full(CUBE.shape, 0.5)}, "takes no weights"),
        (SLICES, {"mask": [None]}, "one for each of the 8"),
        (SLICES, {"mask": [np.ones((2, 2))] * 8}, r"mask\[0\] has shape"),
        ([sparse.csr_array(CUBE[0])], {"mask": [CUBE[0] > 0]}, "make it dense"),
        (CUBE, {"non_negative": True}, r"orthonormal.*non_negative=\[0, 2\]"),
        (CUBE, {"nn_modes": "all"}, r"nn_modes includes mode 1"),
        (CUBE, {"n_start": 2}, "did you mean 'n_starts'"),
        (CUBE, {"l2_reg": 1}, "l2_reg is not an option of PARAFAC2"),
        (CUBE, {"init": (None, [np.ones((3, 3))] * 3)}, "init has factors"),
    ],
)
def test_bad_input(slices, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(slices, **keywords)


def test_labels_are_kept_saved_and_drawn(tmp_path):
    times = ("time", np.arange(10) / 4, {"units": "min"})
    cube = xr.DataArray(CUBE, [("run", list("abcdefgh")), times, ("mass", range(20))])
    for slices, names in [(cube, "run time mass"), (FRAMES, "slice row column")]:
        rcp.save_cp(tmp_path / "model", once(slices, non_negative=names.split()[:1]))
        model = rcp.load_cp(tmp_path / "model")
        axes = rcp.plot.components(model, components=[0]).axes
        assert [axis.get_title() for axis in axes] == names.split()
        assert (axes[1].get_xlabel() == "time (min)") == (slices is cube)
    assert axes[2].get_xticklabels()[-1].get_text() == "t"
    with pytest.raises(ValueError, match="differ in their column labels"):
        rcp.project(model, [FRAMES[0].iloc[:, ::-1]], 0)
