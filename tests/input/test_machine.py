"""The memory limit, read from made-up control groups."""

import psutil
import pytest

from tensorly_rcp._input.machine import memory_limit


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"memory.max": "5000\n"}, 5000),
        ("0::/job/step\n", {"job/step/memory.max": "max", "job/memory.max": "70"}, 70),
        ("3:cpu:/\n2:memory:/docker/a\n", {"memory/memory.limit_in_bytes": "9"}, 9),
        ("2:memory:/\n", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, None),
        (None, {}, None),
    ],
    ids=["container", "batch job", "version 1", "unlimited", "not Linux"],
)
def test_the_tightest_limit_counts(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (
        files | ({"proc/self/cgroup": groups} if groups else {})
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory_limit(tmp_path) == (expected or psutil.virtual_memory().total)
