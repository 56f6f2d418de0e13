import dataclasses
import datetime
import io
import os
import stat
import tracemalloc
import zipfile
from pathlib import Path

import cftime
import ml_dtypes
import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp import RandomizedCPTensor, load_cp, randomized_parafac, save_cp
from tensorly_rcp._backend import cast
from tensorly_rcp.result import labelled
from tests.helpers import RANK, assert_same_factors, full, host, planted

FIXTURE = Path(__file__).parents[1] / "data" / "model_v1.npz"


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_round_trip_across_backends(backend, tmp_path, dtype):
    cp = randomized_parafac(
        planted(noise=0.1, dtype=dtype)[0], RANK, normalize_factors=True, random_state=0
    )
    tl.set_backend("numpy")
    save_cp(tmp_path / "model.v2", cp)
    assert [path.name for path in tmp_path.iterdir()] == ["model.v2"]
    for name in ("numpy", backend):
        tl.set_backend(name)
        loaded = load_cp(str(tmp_path / "model.v2"))
        assert (
            tl.is_tensor(loaded.factors[0]) and host(loaded.factors[0]).dtype == dtype
        )
        assert loaded.report == cp.report
        assert_same_factors(loaded, cp)


def test_any_cp_tensor_with_many_modes(tmp_path):
    cp = tl.random.random_cp([2, 3] * 6, 2, random_state=0)
    save_cp(tmp_path / "plain", cp)
    loaded = load_cp(tmp_path / "plain")
    assert type(loaded) is type(cp)
    assert_same_factors(loaded, cp)


def test_a_rank_one_model_with_vectors_for_factors(tmp_path):
    cp = tl.cp_tensor.CPTensor((None, [np.arange(3.0), np.arange(2.0)]))
    save_cp(tmp_path / "vectors", cp)
    np.testing.assert_array_equal(
        load_cp(tmp_path / "vectors").to_tensor(), np.outer(*cp.factors)
    )


@pytest.mark.parametrize("backend", ["pytorch", "jax"], indirect=True)
def test_bfloat16_is_saved_as_float32(backend, tmp_path):
    factor = cast(tl.tensor([[1.5], [-2.0]]), "bfloat16")
    save_cp(tmp_path / "half", (None, [factor, factor]))
    loaded = host(load_cp(tmp_path / "half").factors[0])
    assert loaded.dtype == "float32" and loaded.tolist() == [[1.5], [-2.0]]


def test_version_1_still_opens():
    cp = load_cp(FIXTURE)
    np.testing.assert_array_equal(cp.weights, [2.0, 0.5])
    for factor, length in zip(cp.factors, (4, 3, 2), strict=True):
        np.testing.assert_array_equal(
            factor, np.arange(2.0 * length).reshape(length, 2)
        )
    terms = np.einsum("r,ir,jr,kr->rijk", cp.weights, *cp.factors)
    assert vars(cp.report) == {
        "loss": "squared",
        "deviance": None,
        "dispersion": None,
        "outlier_share": None,
        "relative_error": 0.125,
        "compression_error": 0.0625,
        "core_shape": (3, 3, 2),
        "errors": (0.5, 0.125),
        "n_iter": 2,
        "converged": True,
        "stop_reason": "tol",
        "seconds": {"solve": 0.25},
        "cancellation": pytest.approx(np.sum(terms**2) / np.sum(full(cp) ** 2)),
        "n_starts": 1,
        "factors_converged": False,
        "_empty_slices": (),
    }


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    path.write_bytes(FIXTURE.read_bytes())

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="disk full"):
        save_cp(path, planted()[1])
    with pytest.raises(TypeError, match="cp"):
        save_cp(path, np.ones(3))
    assert (
        list(tmp_path.iterdir()) == [path] and path.read_bytes() == FIXTURE.read_bytes()
    )


def test_saving_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    save_cp(link, planted()[1])
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert load_cp(target).rank == RANK


def test_every_truncation_is_named(tmp_path):
    data = FIXTURE.read_bytes()
    for length in range(0, len(data), 37):
        (tmp_path / "cut").write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            load_cp(tmp_path / "cut")


def mutations(data, rng):
    """Random damage, and a change to each byte of the unchecked list of members."""
    for position in range(data.rindex(b"PK\x01\x02") - 70, len(data)):
        yield data[:position] + bytes([data[position] ^ 0x40]) + data[position + 1 :]
    for _ in range(100):
        start, length = rng.integers(len(data)), rng.integers(1, 9)
        before, after = data[:start], data[start + length :]
        yield before + bytes([data[start] ^ 1 << length - 1]) + data[start + 1 :]
        yield before + rng.bytes(length) + after
        yield before + rng.choice([b"", b"\xff" * length]) + after


@pytest.mark.parametrize("version", [1, 4])
def test_a_damaged_file_never_gives_another_model(tmp_path, version):
    expected, path, refused = load_cp(FIXTURE), tmp_path / "damaged", 0
    if version == 4:
        save_cp(path, with_coordinate(expected, np.array(list("abcd"))))
    data = (FIXTURE if version == 1 else path).read_bytes()
    for damaged in mutations(data, np.random.default_rng(version)):
        path.unlink(missing_ok=True)  # Overwriting would wait for the disk.
        path.write_bytes(damaged)
        try:
            loaded = load_cp(path)
        except ValueError:
            refused += 1
        else:
            assert_same_factors(loaded, expected)
            assert loaded.report == expected.report
            assert repr(loaded._labels) == repr(expected._labels)
    assert refused > 200


def peak_memory_of_loading(path):
    tracemalloc.start()
    try:
        return load_cp(path), tracemalloc.get_traced_memory()[1]
    except ValueError:
        return None, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("member", "shape", "dtype", "opens"),
    [
        ("unused", (2**21, 2), "f8", True),
        ("factor_0", (2**21, 2), "f8", False),
        ("weights", (2**20,), "f8", False),
        ("report", (), "U8000000", False),
    ],
)
def test_a_small_file_takes_little_memory(tmp_path, member, shape, dtype, opens):
    with np.load(FIXTURE) as original:
        members = dict(original) | {member: np.zeros(shape, dtype)}
    np.savez_compressed(tmp_path / "packed.npz", **members)
    loaded, peak = peak_memory_of_loading(tmp_path / "packed.npz")
    assert peak < 2**20 and (loaded is not None) == opens


def test_a_header_that_declares_more_than_there_is(tmp_path):
    header, path = io.BytesIO(), tmp_path / "boastful.npz"
    fields = {"descr": "<f8", "fortran_order": False, "shape": (2**40, 2)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if "_0" in name else old.read(name))
    loaded, peak = peak_memory_of_loading(path)
    assert loaded is None and peak < 2**20


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 6}, "version 6, newer"),
        ({"noise": -1.0}, "damaged"),
        ({"noise": np.nan}, "damaged"),
        ({"noise": "loud"}, "damaged"),
        ({"version": 0}, "damaged"),
        ({"version": [1, 1]}, "damaged"),
        ({"order": np.inf}, "damaged"),
        ({"order": 2.5}, "damaged"),
        ({"order": 2**62}, "damaged"),
        ({"factor_1": np.full((3, 2), "a")}, "damaged"),
        ({"report": "[" * 10**5}, "damaged"),
        ({"labels": "[]"}, "damaged"),
        ({"labels": '[["a", {"array": ["U99999999", [1], ["x"]]}, {}]]'}, "damaged"),
        ({"format": "other"}, "not a model file"),
        ({"order": 4}, "incomplete"),
        ({"weights": np.ones(5)}, "damaged"),
        ({"weights": np.array([{}, {}])}, "damaged"),
        ({"report": "{}"}, "damaged"),
    ],
)
def test_altered_files(tmp_path, change, cause):
    with np.load(FIXTURE) as original:
        np.savez(tmp_path / "altered.npz", **dict(original) | change)
    with pytest.raises(ValueError, match=cause):
        load_cp(tmp_path / "altered.npz")


def test_foreign_and_missing_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    np.save(tmp_path / "array.npy", np.ones(3))
    (tmp_path / "text").write_text("1,2,3")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a model file"):
            load_cp(path)
    with pytest.raises(FileNotFoundError):
        load_cp(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="folder"):
        save_cp(tmp_path / "absent" / "model.npz", planted()[1])


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn", "float8_e5m2", "int4"])
def test_types_that_numpy_only_borrows_are_widened(tmp_path, name):
    factor = np.array([[3], [-2]], getattr(ml_dtypes, name))
    save_cp(tmp_path / "narrow", (None, [factor, factor]))
    assert load_cp(tmp_path / "narrow").to_tensor().tolist() == [[9, -6], [-6, 4]]


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, ">f4", "int8", np.longdouble])
def test_version_1_opens_in_any_type_that_it_was_written_in(tmp_path, dtype):
    factor = np.asfortranarray([[3, 1], [-2, 5]], dtype)
    members = {"weights": factor[0], "factor_0": factor, "factor_1": factor}
    np.savez(tmp_path / "old", format="tensorly_rcp.cp", version=1, order=2, **members)
    weights, factors = load_cp(tmp_path / "old.npz")
    assert weights.tolist() == [3, 1] and factors[1].tolist() == [[3, 1], [-2, 5]]


def test_what_cannot_be_read_back_replaces_nothing(tmp_path):
    path, cp = tmp_path / "model.npz", load_cp(FIXTURE)
    path.write_bytes(FIXTURE.read_bytes())
    odd = RandomizedCPTensor(cp, dataclasses.replace(cp.report, errors=None))
    with pytest.raises(ValueError, match="cp was not saved"):
        save_cp(path, odd)
    assert os.listdir(tmp_path) == [path.name]
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_only_a_writable_regular_file_is_replaced(tmp_path):
    protected, cp = tmp_path / "protected", planted()[1]
    protected.write_text("keep")
    protected.chmod(0o444)
    with pytest.raises(PermissionError, match="write-protected"):
        save_cp(protected, cp)
    for folder in (tmp_path, f"{tmp_path}/absent/"):
        with pytest.raises(IsADirectoryError, match="folder"):
            save_cp(folder, cp)
    assert protected.read_text() == "keep" and os.listdir(tmp_path) == ["protected"]


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        save_cp(tmp_path / "pipe", planted()[1])
    with pytest.raises(ValueError, match="not a regular file"):
        load_cp(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.skipif(os.name != "posix", reason="only POSIX syncs a folder")
def test_the_file_and_then_its_folder_are_synced(tmp_path, monkeypatch):
    path, synced = tmp_path / "model", []

    def record(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", record)
    save_cp(path, planted()[1])
    assert synced == [(False, False), (True, True)]


def with_coordinate(cp, values, attrs=None):
    return labelled(cp, [("µ", values, attrs), (1, None, {}), (("a", 2), None, {})])


def objects(*items):
    return np.fromiter(items, object)


NOON = datetime.datetime(2020, 2, 29, 12, tzinfo=datetime.UTC)


@pytest.mark.parametrize(
    "values",
    [
        np.array([0.1, np.nan, -np.inf, 1e-30], "float32"),
        np.array([0, 1, 2**63, 2**64 - 1], "uint64"),
        np.array([True, False, True, False]),
        np.array([1j, 2, 3, 4]),
        np.array(["2020-01-01T00:00:00.000000001", "NaT", "1970", "1900"], "M8[ns]"),
        np.array([1, 2, 3, "NaT"], "m8[15m]"),
        np.array(["α", "", "$x$", '"\n']),
        np.array([b"\xff", b"", b"a", b"bc"]),
        objects("1", 1, None, "end\0"),
        objects(("a", 1), ("a", 2), ("b", np.int32(1)), ("b", NOON)),
        objects(NOON, NOON.date(), NOON.time(), NOON - NOON.replace(year=2000)),
        objects(*(cftime.Datetime360Day(1, 2, day) for day in (1, 2, 29, 30))),
    ],
    ids=lambda values: f"{values.dtype}-{type(values[0]).__name__}",
)
def test_labels_are_saved_exactly_and_without_pickle(tmp_path, values):
    attrs = {"units": "°C", "range": np.array([0, 1], "int16"), "step": np.float32(0.1)}
    cp = with_coordinate(load_cp(FIXTURE), values, attrs)
    save_cp(tmp_path / "labelled", cp)
    with np.load(tmp_path / "labelled", allow_pickle=False) as members:
        assert "labels" in dict(members)
    loaded = load_cp(tmp_path / "labelled")
    assert repr(loaded._labels) == repr(cp._labels)
    np.testing.assert_array_equal(loaded._labels[0].values, values, strict=True)


def test_labels_of_other_classes_are_saved_as_their_text(tmp_path):
    values = objects(*(Path(name) for name in "abcd"))
    save_cp(tmp_path / "paths", with_coordinate(load_cp(FIXTURE), values))
    assert load_cp(tmp_path / "paths")._labels[0].values.tolist() == list("abcd")
