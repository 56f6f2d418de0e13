"""Sources that are read block by block."""

import re
import tracemalloc

import dask.array
import h5py
import numpy as np
import pytest
import tensorly as tl
import xarray
import zarr
from tensorly.tenalg import unfolding_dot_khatri_rao

from tensorly_rcp import compress, project, randomized_parafac, rank_sweep
from tensorly_rcp._compress.sketches import SKETCHES
from tensorly_rcp._input.budget import MemoryEstimate
from tensorly_rcp._input.source import open_source
from tests.helpers import (
    RANK,
    CountingSource,
    congruence,
    error,
    full,
    planted,
    random_mask,
)

SHAPE, BUDGET = (41, 37, 33), "600kB"


def fit(tensor, rank=RANK, **options):
    return randomized_parafac(
        tensor, rank, **{"max_memory": BUDGET, "random_state": 0} | options
    )


@pytest.fixture(params=["memmap", "fortran memmap", "hdf5", "zarr", "dask", "xarray"])
def store(request, tmp_path):
    """Put an array in one kind of read-only source, with uneven chunks."""
    files = []

    def put(array, name="data"):
        path, kind = tmp_path / f"{name}.npy", request.param
        if "memmap" in kind:
            np.save(path, np.asfortranarray(array) if "fortran" in kind else array)
            return np.load(path, mmap_mode="r")
        if kind == "hdf5":
            with h5py.File(path, "w") as file:
                file.create_dataset(name, data=array, chunks=(7, 11, 20))
            files.append(h5py.File(path, "r"))
            return files[-1][name]
        if kind == "zarr":
            zarr.create_array(path, data=array, chunks=(17, 20, 20))
            return zarr.open_array(path, mode="r")
        chunks = ((30, 1, 10), (5, 32), (33,)) if name == "data" else 25
        lazy = dask.array.from_array(array, chunks)
        return lazy if kind == "dask" else xarray.DataArray(lazy)

    yield put
    for file in files:
        file.close()


def test_every_source_gives_the_in_memory_error(store):
    tensor, _ = planted(SHAPE, noise=0.1)
    source, expected = store(tensor), randomized_parafac(tensor, RANK, random_state=0)
    cp = fit(source)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), rel=1e-9)
    assert error(tensor, cp) == pytest.approx(error(tensor, expected), rel=1e-3)
    small = compress(source, RANK, max_memory=BUDGET, random_state=0)
    direct = np.linalg.norm(tensor - small.to_tensor()) / np.linalg.norm(tensor)
    assert small.error == pytest.approx(direct) and direct < 0.1
    np.testing.assert_allclose(
        project(cp, source, 1, max_memory=BUDGET), project(cp, tensor, 1)
    )
    assert (
        rank_sweep(source, [2, 3, 4], max_memory=BUDGET, random_state=0).suggested_rank
        == RANK
    )


def test_masks_and_constraints_on_every_source(store):
    (tensor, truth), mask = planted(SHAPE, noise=0.1, positive=True), random_mask(SHAPE)
    source, observed = store(np.where(mask, tensor, np.nan)), store(mask, "mask")
    cp = fit(source, mask=observed, non_negative=True, n_starts=1, n_iter_max=8)
    assert min(factor.min() for factor in cp.factors) >= 0
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
    assert cp.report.relative_error < error(tensor, truth, mask)
    scores = project(cp, source, 0, mask=observed, max_memory=BUDGET)
    np.testing.assert_allclose(scores, project(cp, tensor, 0, mask=mask), atol=1e-9)


def test_nan_in_a_late_block_is_located(store):
    tensor, _ = planted(SHAPE)
    tensor[39, 30, 31] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*\(39, 30, 31\)"):
        fit(store(tensor))


@pytest.mark.parametrize("lazy", [False, True], ids=["source", "dask"])
def test_a_failing_read_is_located(lazy):
    source = CountingSource(planted(SHAPE)[0], fails_at=(39, 30, 31))
    with pytest.raises(OSError, match="bad sector") as caught:
        fit(dask.array.from_array(source, 15) if lazy else source)
    bounds = np.array(re.findall(r"(\d+):(\d+)", str(caught.value)), int)
    assert np.all((bounds[:, 0] <= (39, 30, 31)) & (bounds[:, 1] > (39, 30, 31)))
    assert bounds[0, 0] >= 30


@pytest.mark.parametrize(
    "wrap",
    [CountingSource, lambda a: dask.array.from_array(a, (21, 37, 33))],
    ids=["source", "dask"],
)
def test_blocks_are_computed_on_the_active_backend(backend, wrap):
    tensor, truth = planted(SHAPE, noise=0.1, dtype="float32")
    cp = fit(wrap(tensor), max_memory="2MB")
    assert (
        tl.is_tensor(cp.factors[0]) and cp.factors[0].dtype == tl.tensor(tensor).dtype
    )
    assert error(tensor, cp) < 1.001 * error(tensor, truth)


@pytest.mark.parametrize(
    ("noise", "dtype"),
    [(0, "float64"), (0, "float32"), (1e-5, "float64"), (0.3, "float32")],
)
@pytest.mark.parametrize(
    ("shape", "budget", "passes"),
    [
        ((3, 400, 400), 1.5, 3),
        ((400, 400, 2), 1.5, 3),
        ((80, 75, 70), 2, 3),
        ((1000, 900), 4, 3),
        # With one long mode, no other basis can filter the noise out of its sketch.
        ((6000, 12, 10), 5, 4),
        ((10, 12, 6000), 5, 4),
        # This budget does not hold the tensor after its first compression.
        ((24, 25, 26, 27), 2.2, 4),
    ],
)
def test_reads_of_a_low_rank_source(shape, budget, passes, noise, dtype):
    tensor, truth = planted(shape, RANK, noise, dtype=dtype)
    source = CountingSource(tensor)
    cp = fit(source, max_memory=budget * 1e6)
    eps = float(np.finfo(dtype).eps)
    assert source.passes in (1, passes)
    assert error(tensor, cp) <= 1.001 * error(tensor, truth) + max(10 * eps, 1e-11)
    assert cp.report.relative_error == pytest.approx(
        error(tensor, cp), rel=1e-4, abs=10 * eps
    )


def test_a_faint_component_is_worth_a_fourth_read():
    shape, rng = (90, 80, 70), np.random.default_rng(1)
    truth = (np.array([1, 0.3, 0.05]), planted(shape)[1][1])
    tensor = full(truth) + 0.5 * rng.standard_normal(shape)
    source = CountingSource(tensor)
    cp = fit(source, max_memory="4MB")
    assert source.passes == 4 and congruence(cp, truth) > 0.9


def test_noisy_counts_are_refined_when_no_compression_is_held():
    rng, shape = np.random.default_rng(0), (24, 25, 26, 27)
    rates = full((None, [rng.gamma(0.3, 1, (length, 6)) for length in shape]))
    tensor = rng.poisson(rates).astype(float)
    streamed, held = (fit(tensor, 6, max_memory=m) for m in ("3MB", None))
    # The two may end in minima that are 0.2% apart.
    assert error(tensor, streamed) < 1.003 * error(tensor, held)


def test_a_rank_sweep_reads_no_more_than_one_fit():
    source = CountingSource(planted(SHAPE, noise=0.1)[0])
    sweep = rank_sweep(source, range(1, 5), max_memory=BUDGET, random_state=0)
    assert sweep.suggested_rank == RANK and source.passes <= 4


def test_a_source_that_fits_is_read_once():
    source = CountingSource(planted(SHAPE)[0])
    assert fit(source, max_memory=None).report.relative_error < 1e-9
    assert source.passes == 1


def test_a_dask_array_with_no_mode_to_compress_is_its_own_core():
    tensor, truth = planted((9, 8, 7), noise=0.1)
    source = CountingSource(tensor)
    cp = fit(dask.array.from_array(source, 5))
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))
    assert cp.report.relative_error < error(tensor, truth) and source.passes <= 4


@pytest.fixture(scope="module")
def pines():
    """The tensor and a typical error in memory, which seeds alone move by 1%."""
    tensor = tl.datasets.load_indian_pines().tensor
    held = [fit(tensor, 20, max_memory=None, random_state=seed) for seed in range(5)]
    return tensor, np.median([model.report.relative_error for model in held])


@pytest.mark.parametrize(("budget", "passes"), [("100MB", 1), ("20MB", 4)])
def test_reads_of_real_data(budget, passes, pines):
    tensor, typical = pines
    errors = []
    for seed in range(3):
        source = CountingSource(tensor)
        cp = fit(source, 20, max_memory=budget, random_state=seed)
        assert source.passes == passes
        errors.append(cp.report.relative_error)
    assert errors[-1] == pytest.approx(error(tensor, cp))
    assert np.median(errors) < 1.005 * typical


@pytest.mark.parametrize(
    ("backend", "shape"),
    [("numpy", (90, 80, 70)), ("pytorch", (900, 800))],
    indirect=["backend"],
)
def test_reads_of_slowly_decaying_data(backend, shape):
    tensor = full((np.arange(1, 41) ** -0.7, planted(shape, 40)[1][1]))
    source = CountingSource(tensor)
    cp = fit(source, max_memory="4MB")
    assert source.passes == 4
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))
    tl.set_backend("numpy")
    assert error(tensor, cp) < 1.005 * error(tensor, fit(tensor, max_memory=None))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(60, 50, 40), (20, 19, 18, 17), (7,) * 6])
def test_a_sweep_takes_two_passes_at_any_order(shape, order):
    tensor, (_, factors) = planted(shape, noise=0.1, dtype=complex)
    source = CountingSource(tensor)
    source.order = order
    data = open_source(source, None, "1MB").load(MemoryEstimate(0, RANK))
    modes, rows = [1, 0, *range(2, len(shape))], [f.T for f in factors]
    for mode, product in data.mttkrps(rows, modes):
        expected = unfolding_dot_khatri_rao(tensor, (None, [f.T for f in rows]), mode)
        np.testing.assert_allclose(product, expected.T)
        rows[mode] = rows[mode][::-1] * 2
    assert source.passes == 2


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: dask.array.from_array(a, 20)])
def test_a_source_and_mask_that_fit_beside_the_work_arrays_are_read_once(wrap):
    tensor, observed = planted(SHAPE, noise=0.1)[0], random_mask(SHAPE)
    source, mask = CountingSource(tensor), CountingSource(observed)
    cp = fit(wrap(source), mask=wrap(mask), max_memory="1.5MB", n_starts=1)
    assert (source.passes, mask.passes) == (1, 1)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, observed))


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_a_second_non_negative_fit_compiles_nothing(backend, caplog):
    import jax

    source = CountingSource(planted(SHAPE, noise=0.1, dtype="float32")[0])
    options = {"non_negative": True, "n_starts": 1, "n_refine": 1, "max_memory": "2MB"}
    with jax.log_compiles():
        fit(source, **options)
        assert "Compiling" in caplog.text
        caplog.clear()
        fit(source, **options)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("shape", "budget"),
    [
        ((3, 500, 500), 2),
        ((130, 120, 110), 1),
        ((5000, 14, 14), 4),
        ((3, 3, 4000, 3, 3), 4),
    ],
)
def test_working_memory_stays_within_the_budget(shape, budget, masked):
    source = CountingSource(planted(shape, RANK, 0.1, dtype="float32")[0])
    mask = CountingSource(random_mask(shape, 0.1)) if masked else None
    budget, n_refine = budget * (1 + masked), "auto" if masked else 1
    tracemalloc.start()
    cp = fit(
        source, mask=mask, max_memory=budget * 10**6, n_refine=n_refine, n_starts=1
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cp.report.relative_error < 0.1
    assert peak <= budget * 10**6


def test_a_filled_source_has_the_energy_of_its_fill_too():
    (tensor, (_, factors)), mask = planted(SHAPE), random_mask(SHAPE)
    data = open_source(CountingSource(tensor), mask, "200kB").load(
        MemoryEstimate(0, RANK)
    )
    assert data.energy == pytest.approx(np.sum(tensor[mask] ** 2))
    imputed = data.imputed([factor.T for factor in factors])
    assert imputed.energy == pytest.approx(np.sum(tensor**2))


def test_too_small_a_budget_is_refused_with_one_that_works():
    source = CountingSource(planted(SHAPE)[0])
    with pytest.raises(ValueError, match="max_memory") as caught:
        fit(source, max_memory="1kB")
    assert source.entries_read == 0
    needed = re.search(r'max_memory="(.*?)"', str(caught.value))[1]
    assert fit(source, max_memory=needed).report.relative_error < 1e-9


def test_reads_follow_the_chunks():
    source = CountingSource(planted(SHAPE)[0], chunks=(7, 11, 20))
    fit(source)
    assert source.passes > 1 and source.reads_off_chunks == 0


@pytest.mark.parametrize(
    "options",
    [{"sketch": sketch} for sketch in SKETCHES]
    + [{"compress_modes": []}, {"compress_modes": [0, 2]}, {"method": "bcd"}]
    + [{"n_power_iter": 0, "n_refine": 4}, {"n_power_iter": 2}],
    ids=str,
)
def test_options_on_a_source(options):
    tensor, truth = planted(SHAPE, noise=0.1, dtype=complex)
    cp = fit(CountingSource(tensor), max_memory="1.2MB", **options)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))
    assert error(tensor, cp) < 1.001 * error(tensor, truth)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(">i2", 100), ("float32", 1e30), ("float64", 1e-250), ("float64", 0)],
)
def test_types_and_magnitudes_on_a_source(dtype, scale):
    tensor = (planted(SHAPE)[0] * scale).astype(dtype)
    cp = fit(CountingSource(tensor))
    assert cp.report.relative_error == pytest.approx(error(tensor, cp), abs=1e-6)
    assert cp.report.relative_error < 0.01


@pytest.mark.parametrize(
    "wrap", [CountingSource, dask.array.from_array], ids=["source", "dask"]
)
def test_each_pass_shows_progress(capsys, wrap):
    fit(wrap(planted(SHAPE)[0]), verbose=True, n_power_iter=1)
    shown = capsys.readouterr().err
    assert all(
        f"pass: {name}" in shown for name in ("sketch", "project", "power iteration")
    )


@pytest.mark.parametrize("non_negative", [False, True])
def test_gram_matrices_beyond_the_budget_are_solved_in_pieces(non_negative):
    shape, rank = (12, 14, 3000), 10
    (tensor, truth), mask = planted(shape, rank, 0.1, positive=True), random_mask(shape)
    options = {"mask": mask, "non_negative": non_negative, "n_refine": 0}
    options |= {"init": truth, "n_iter_max": 2, "n_starts": 1, "tol": 0}
    tracemalloc.start()
    cp = fit(CountingSource(tensor), rank, max_memory="9MB", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 9 * 10**6
    assert error(full(fit(tensor, rank, max_memory=None, **options)), cp) < 1e-9
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
