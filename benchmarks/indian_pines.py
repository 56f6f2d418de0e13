"""Decompose the Indian Pines cube, beside TensorLy's parafac, and draw the factors."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import tensorly as tl
from tensorly.decomposition import parafac

from tensorly_rcp import plot, randomized_parafac

RANK, PICTURE = 20, "indian_pines_factors.png"


def show(name: str, fit: Callable[..., Any], repeats: int) -> tuple[float, Any]:
    """Print the median time and error of `fit` on the active backend."""
    tensor = tl.datasets.load_indian_pines().tensor
    times, errors = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        cp = fit(tensor, RANK, random_state=seed)
        times.append(time.perf_counter() - start)
        errors.append(float(tl.norm(tensor - tl.cp_to_tensor(cp)) / tl.norm(tensor)))
    seconds, error = statistics.median(times), statistics.median(errors)
    print(f"{name:<20}{tl.get_backend():<9}{seconds:7.3f} s   error {error:.5f}")
    return seconds, cp


def main() -> None:
    print(f"Indian Pines, 145 x 145 x 200, rank {RANK}")
    slow, _ = show("parafac", parafac, 1)
    fast, cp = show("randomized_parafac", randomized_parafac, 5)
    for backend in ("pytorch", "jax"):
        try:
            tl.set_backend(backend)
        except ImportError:
            continue
        show("randomized_parafac", randomized_parafac, 5)
    print(f"On NumPy, randomized_parafac was {slow / fast:.0f} times faster.")
    names = ["image row", "image column", "spectral band"]
    plot.factors(cp, mode_names=names, components=range(5)).savefig(PICTURE, dpi=120)
    print(f"The five largest components are drawn in {PICTURE}.")


if __name__ == "__main__":
    main()
