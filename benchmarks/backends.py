"""The default call on each backend and in each precision."""

import importlib
import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from benchmarks.common import (
    Output,
    relative_error,
    seconds,
    side_by_side,
    table,
    timed,
)
from tensorly_rcp import randomized_parafac


def convert(tensor: np.ndarray, library: str) -> Any:
    module = importlib.import_module(library)
    if library == "jax":
        module.config.update("jax_enable_x64", True)
        return module.numpy.asarray(tensor).block_until_ready()
    return module.asarray(tensor.copy())


def _fit(tensor: Any, rank: int, seed: int) -> Any:
    return randomized_parafac(tensor, rank, random_state=seed)


def _first_jax_call() -> float:
    """Time it in a fresh process, where nothing has been compiled."""
    command = [sys.executable, "-m", "benchmarks.backends"]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def run(output: Output, quick: bool) -> None:
    rows, libraries = [], ("numpy", "torch", "jax")
    for case in [CASES["pines"]] if quick else [CASES["pines"], CASES["cube400"]]:
        tensor = case.build()
        fits = {
            f"{dtype} {library}": partial(
                _fit, convert(tensor.astype(dtype), library), case.rank
            )
            for dtype in ("float64", "float32")
            for library in libraries
        }
        for fit in fits.values():
            fit(0)
        medians = side_by_side(fits, partial(relative_error, tensor), 3 if quick else 9)
        rows += [
            [case.title, dtype, *(medians[f"{dtype} {name}"] for name in libraries)]
            for dtype in ("float64", "float32")
        ]
    first = np.median([_first_jax_call() for _ in range(1 if quick else 5)])
    output.section(
        "backends",
        f"{table(['Case, rank 20', 'Type', 'NumPy', 'torch', 'JAX'], rows)}\n\n"
        f"JAX's first call on Indian Pines, which compiles, takes {seconds(first)}.",
    )


if __name__ == "__main__":
    print(timed(_fit, convert(CASES["pines"].build(), "jax"), 20, 0)[0])
