"""Import the package as it was at an earlier commit, to run it beside this one."""

import functools
import importlib.util
import io
import subprocess
import sys
import tarfile
from pathlib import Path
from types import ModuleType


@functools.cache
def package_at(commit: str, cache: Path) -> ModuleType:
    """It gets another name, which works because its own imports are relative."""
    git = ["git", "-C", str(Path(__file__).parents[2])]
    found = subprocess.run(
        [*git, "rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}"],
        capture_output=True,
        text=True,
    )
    if found.returncode:
        raise SystemExit(f"--beside {commit} is not a commit of this clone.")
    name = f"tensorly_rcp_{found.stdout.strip()}"
    folder = cache / name
    if not folder.exists():
        tree = f"{found.stdout.strip()}:tensorly_rcp"
        archive = subprocess.check_output([*git, "archive", tree])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
    sys.modules[name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package
