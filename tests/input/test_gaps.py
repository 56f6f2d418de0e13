"""No container loses a mask: an entry counts only if everything says that it does."""

import dask.array
import numpy as np
import pandas
import pytest
import tensorly as tl
import xarray

from tensorly_rcp import compress, project, randomized_parafac
from tensorly_rcp._input.budget import MemoryEstimate
from tensorly_rcp._input.source import open_source
from tests.helpers import RANK, CountingSource, error, full, host, planted, random_mask
from tests.input.files import netcdf

SHAPE, CHUNKS, BUDGET = (40, 30, 20), (25, 30, 12), "220kB"
TENSOR, TRUTH = planted(SHAPE, noise=0.01)
OWN, GIVEN = random_mask(SHAPE, 0.2), random_mask(SHAPE, 0.1, seed=2)
SPOILT = np.where(OWN, TENSOR, -9999.0)
MASKED = np.ma.masked_equal(SPOILT, -9999.0)
COORDS = {"time": np.arange(40).astype("M8[D]"), "lat": np.linspace(-1, 1, 30)}
DIMS = ("time", "lat", "lon")


def lazy(array):
    return dask.array.from_array(array, CHUNKS[-array.ndim :])


def labelled(array, **coords):
    return xarray.DataArray(array, COORDS | coords, DIMS)


def lazy_masked():
    return dask.array.ma.masked_equal(lazy(SPOILT), -9999.0)


def scores(weights, tensor=TENSOR):
    """Weighted least squares along mode 0, one sample at a time."""
    design = np.einsum("jr,kr->jkr", *TRUTH[1][1:]).reshape(-1, RANK)
    roots = np.sqrt(np.broadcast_to(weights, SHAPE).astype(float)).reshape(40, -1)
    pairs = zip(roots, tensor.reshape(40, -1))
    return [np.linalg.lstsq(design * w[:, None], x * w)[0] for w, x in pairs]


SHUFFLED = np.random.default_rng(0).permutation(30)
#: Each gives a tensor and a mask, which hide what OWN does.
ALONE = {
    "masked dask": lambda _: (lazy_masked(), None),
    "netcdf": lambda path: (netcdf(path, MASKED), None),
    "masked reader": lambda _: (CountingSource(MASKED), None),
    "list of masked arrays": lambda _: (list(MASKED), None),
    "lists of masked rows": lambda _: ([list(part) for part in MASKED], None),
    "lazy mask with gaps": lambda _: (lazy(SPOILT), dask.array.isfinite(lazy_masked())),
    "mask with gaps": lambda _: (
        SPOILT,
        np.ma.array(np.where(OWN, 1, np.nan), mask=~OWN),
    ),
    "netcdf mask": lambda path: (lazy(SPOILT), netcdf(path, MASKED * 0 + 1)),
    "list as mask": lambda _: (SPOILT, list(np.isfinite(MASKED))),
    "reversed latitude": lambda _: (labelled(SPOILT), labelled(OWN)[:, ::-1]),
    "shuffled lazy mask": lambda _: (
        labelled(lazy(SPOILT)),
        labelled(lazy(OWN))[:, SHUFFLED].T,
    ),
    "other precisions": lambda _: (
        labelled(SPOILT),
        labelled(
            OWN, lat=COORDS["lat"].astype("f4"), time=COORDS["time"].astype("M8[ns]")
        )[::-1],
    ),
    "transposed variable": lambda _: (
        xarray.Variable(DIMS, SPOILT),
        xarray.Variable(DIMS, OWN).transpose("lat", "lon", "time"),
    ),
}
#: These hide what either OWN or GIVEN does.
TOGETHER = {
    "masked dask and mask": lambda _: (lazy_masked(), GIVEN),
    "masked dask and lazy mask": lambda _: (
        lazy_masked(),
        dask.array.from_array(GIVEN, 17),
    ),
    "netcdf and mask": lambda path: (netcdf(path, MASKED), GIVEN),
    "masked array and lazy mask": lambda _: (MASKED, lazy(GIVEN)),
}
CASES = ALONE | TOGETHER


@pytest.mark.parametrize("budget", [None, BUDGET])
@pytest.mark.parametrize("case", CASES)
def test_scores_use_the_observed_entries(case, budget, tmp_path):
    tensor, mask = CASES[case](tmp_path)
    found = project(TRUTH, tensor, 0, mask=mask, max_memory=budget)
    np.testing.assert_allclose(found, scores(OWN if case in ALONE else OWN & GIVEN))


@pytest.mark.parametrize(
    "case",
    [
        "masked dask and mask",
        "netcdf",
        "netcdf and mask",
        "lazy mask with gaps",
        "list of masked arrays",
        "reversed latitude",
        "transposed variable",
    ],
)
def test_a_fit_uses_the_observed_entries(case, tmp_path):
    tensor, mask = CASES[case](tmp_path)
    options = {"max_memory": "1.1MB", "n_starts": 1, "random_state": 0}
    cp = randomized_parafac(tensor, RANK, mask=mask, **options)
    observed = OWN if case in ALONE else OWN & GIVEN
    assert cp.report.relative_error == pytest.approx(error(TENSOR, cp, observed))
    assert error(TENSOR, cp) < 0.0102


@pytest.mark.parametrize("case", ["masked dask", "netcdf", "list of masked arrays"])
@pytest.mark.parametrize("budget", [None, "400kB"])
def test_gaps_that_show_on_reading_are_refused_where_they_must_be(
    case, budget, tmp_path
):
    tensor, _ = CASES[case](tmp_path)
    with pytest.raises(ValueError, match="deflation"):
        randomized_parafac(tensor, RANK, method="deflation", max_memory=budget)
    with pytest.raises(ValueError, match="missing entries"):
        compress(tensor, RANK, max_memory=budget)


@pytest.mark.parametrize("last_is_hidden", [False, True])
@pytest.mark.parametrize("kind", ["netcdf", "dask"])
def test_a_source_has_gaps_only_if_it_holds_one(kind, last_is_hidden, tmp_path):
    values = np.ma.array(TENSOR, mask=False)
    values.mask[-1, -1, -1] = last_is_hidden
    tensor = netcdf(tmp_path, values) if kind == "netcdf" else lazy(values)
    data = open_source(tensor, None, BUDGET).load(MemoryEstimate(0, 1))
    assert data.streams and data.has_missing == last_is_hidden
    assert data.energy == pytest.approx((values**2).sum())


def test_gaps_that_a_source_does_not_announce_are_refused_with_a_remedy():
    tensor = lazy(SPOILT).map_blocks(np.ma.masked_equal, -9999.0, meta=np.empty(0))
    with pytest.raises(ValueError, match="mask=True"):
        project(TRUTH, tensor, 0)
    np.testing.assert_allclose(project(TRUTH, tensor, 0, mask=True), scores(OWN))


@pytest.mark.parametrize(
    ("mask", "name"),
    [
        (labelled(OWN, lat=COORDS["lat"] + 1e-9), "coordinate 'lat'"),
        (labelled(OWN)[:1], "coordinate 'time'"),
        (labelled(OWN, lat=np.zeros(30)), "coordinate 'lat'"),
        (
            labelled(OWN)[:, ::-1].rename(lat="y").isel(y=slice(1, None)),
            "coordinate 'lat'",
        ),
        (xarray.DataArray(OWN, dims=["lat", "x", "y"]), "'lat' cannot be matched"),
    ],
    ids=["shifted", "one day", "repeated", "renamed", "moved"],
)
def test_a_mask_that_cannot_be_aligned_is_refused_by_name(mask, name):
    with pytest.raises(ValueError, match=name):
        randomized_parafac(labelled(TENSOR), RANK, mask=mask)


def test_netcdf_variables_are_compared_by_coordinate(tmp_path):
    tensor = netcdf(tmp_path, SPOILT, coords={"b": COORDS["lat"]})
    mask = netcdf(tmp_path, OWN * 1.0, coords={"b": COORDS["lat"][::-1]})
    with pytest.raises(ValueError, match="coordinate 'b'"):
        project(TRUTH, tensor, 0, mask=mask)


def test_frames_of_nullable_numbers_bring_their_gaps_and_labels():
    columns = [f"sensor {index}" for index in range(30)]
    frame = pandas.DataFrame(TENSOR[..., 0], columns=columns).astype("Float64")
    assert error(TENSOR[..., 0], randomized_parafac(frame, RANK, random_state=0)) < 0.02
    mask = pandas.DataFrame(GIVEN[..., 0], columns=columns).astype("boolean")
    cp = randomized_parafac(
        frame.where(OWN[..., 0]), RANK, mask=mask[columns[::-1]], random_state=0
    )
    expected = error(TENSOR[..., 0], cp, (OWN & GIVEN)[..., 0])
    assert cp.report.relative_error == pytest.approx(expected) and expected < 0.02


WEIGHTS = np.random.default_rng(3).exponential(size=SHAPE) * OWN


@pytest.mark.parametrize("store", [np.asarray, CountingSource, lazy])
@pytest.mark.parametrize(
    "weights",
    [WEIGHTS, OWN[0], WEIGHTS[:, :1], WEIGHTS[0, 0], lazy(WEIGHTS[:1, :, :1]), 2.5],
    ids=["full", "matrix", "one row", "vector", "lazy", "number"],
)
def test_scores_with_weights_that_broadcast(store, weights):
    tensor = store(np.where(np.asarray(weights) > 0, TENSOR, np.nan))
    found = project(TRUTH, tensor, 0, mask=weights, max_memory=BUDGET)
    np.testing.assert_allclose(found, scores(np.asarray(weights)))


@pytest.mark.parametrize(
    ("store", "scale"),
    [*((s, x) for s in (np.asarray, CountingSource) for x in (1e-8, 1e8)), (lazy, 1e8)],
)
def test_a_weighted_fit_lowers_and_reports_the_weighted_loss(store, scale):
    tensor, weights = store(SPOILT.astype("float32")), store(WEIGHTS * scale)
    options = {"max_memory": "1MB", "n_starts": 1, "random_state": 0}
    cp = randomized_parafac(tensor, RANK, mask=weights, **options)
    found, planted = (np.sum(WEIGHTS * (TENSOR - full(m)) ** 2) for m in (cp, TRUTH))
    expected = (found / np.sum(WEIGHTS * TENSOR**2)) ** 0.5
    assert cp.report.relative_error == pytest.approx(expected, rel=1e-3)
    assert found < planted


@pytest.mark.parametrize("budget", [None, BUDGET])
@pytest.mark.parametrize("scale", [1e-30, 1e30, 1e60])
def test_weights_beyond_the_range_of_the_type_are_refused(budget, scale):
    with pytest.raises(ValueError, match=r"mask holds weights.*float32"):
        project(TRUTH, TENSOR.astype("f4"), 0, mask=WEIGHTS * scale, max_memory=budget)


def test_a_labelled_mask_broadcasts_by_name():
    mask = labelled(OWN)[0, ::-1, 0]
    found = project(TRUTH, labelled(TENSOR), 0, mask=mask)
    np.testing.assert_allclose(found, scores(OWN[0, :, :1]))


@pytest.mark.parametrize("store", [tl.tensor, lazy])
def test_weights_of_any_backend(backend, store):
    tensor = TENSOR.astype("complex64")
    found = project(TRUTH, store(tensor), 0, mask=tl.tensor(WEIGHTS))
    np.testing.assert_allclose(host(found), scores(WEIGHTS, tensor), atol=1e-5)


@pytest.mark.parametrize("bad", [-1e-9, np.nan, np.inf])
@pytest.mark.parametrize("store", [np.asarray, CountingSource, lazy])
def test_a_bad_weight_is_refused_wherever_it_is(store, bad):
    weights = WEIGHTS.copy()
    weights[-1, -1, -1] = bad
    with pytest.raises(ValueError, match=f"mask holds {bad}"):
        project(TRUTH, store(TENSOR), 0, mask=store(weights), max_memory=BUDGET)


def test_project_checks_labels_against_the_models():
    cp = randomized_parafac(labelled(TENSOR), RANK, random_state=0)
    new = labelled(TENSOR)[:5].rename(time="run")
    np.testing.assert_array_equal(project(cp, new, 0), project(cp, TENSOR[:5], 0))
    with pytest.raises(ValueError, match="coordinate 'lat'"):
        project(cp, new[:, ::-1], 0)
    with pytest.raises(ValueError, match=r"'depth' as mode 2.*'lon'"):
        project(cp, new.rename(lon="depth"), 0)


def test_project_names_a_missing_last_mode():
    with pytest.raises(ValueError, match="keep mode 2"):
        project(TRUTH, TENSOR[:, :, 0], mode=2)


def timed(folder, values, offsets, units, calendar, nested):
    """A variable along time, whose dimensions alone are in the root if `nested`."""
    root = netcdf(folder, values, DIMS).group()
    group = root.createGroup("run") if nested else root
    time = group.createVariable("time", "f8", ("time",))
    time[:], time.units, time.calendar = offsets, units, calendar
    variable = group.createGroup("fields").createVariable("x", "f8", DIMS)
    variable[:] = values
    return variable


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("calendar", ["standard", "360_day", "unknown"])
def test_netcdf_times_are_compared_as_dates(calendar, nested, tmp_path):
    days, units = np.arange(40) / 7, "days since 2000-01-02"
    tensor = timed(tmp_path, SPOILT, days, units, calendar, nested)
    turned = timed(tmp_path, OWN[::-1] * 1.0, days[::-1], units, calendar, nested)
    with pytest.raises(ValueError, match="coordinate 'time'"):
        project(TRUTH, tensor, 0, mask=turned)
    pairs = [(tensor, timed(tmp_path, OWN * 1.0, days, units, calendar, nested))]
    if calendar != "unknown":
        hours = (24 * days + 24, "hours since 2000-01-01", calendar, nested)
        time = ("time", days, {"units": units, "calendar": calendar})
        decoded = xarray.decode_cf(
            xarray.Dataset({"x": (DIMS, SPOILT)}, {"time": time})
        )
        pairs += [(x, timed(tmp_path, OWN * 1.0, *hours)) for x in (tensor, decoded.x)]
    for data, mask in pairs:
        np.testing.assert_allclose(project(TRUTH, data, 0, mask=mask), scores(OWN))
