from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp import load_cp, randomized_parafac, save_cp
from tensorly_rcp._backend import cast
from tests.helpers import RANK, assert_same_factors, host, planted

FIXTURE = Path(__file__).parent / "data" / "model_v1.npz"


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
    assert vars(cp.report) == {
        "relative_error": 0.125,
        "compression_error": 0.0625,
        "core_shape": (3, 3, 2),
        "errors": (0.5, 0.125),
        "n_iter": 2,
        "converged": True,
        "stop_reason": "tol",
        "seconds": {"solve": 0.25},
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


def test_a_flipped_byte_never_gives_another_model(tmp_path):
    data, expected, refused = FIXTURE.read_bytes(), load_cp(FIXTURE), 0
    for position in range(0, len(data), 3):
        damaged = bytearray(data)
        damaged[position] ^= 0x10
        (tmp_path / "flipped").write_bytes(damaged)
        try:
            loaded = load_cp(tmp_path / "flipped")
        except ValueError:
            refused += 1
        else:
            assert_same_factors(loaded, expected)
            assert loaded.report == expected.report
    assert refused > 100


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2, newer"),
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
