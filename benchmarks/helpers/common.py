"""Timing, errors, tables and the machine's description, for every benchmark."""

import math
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import tensorly as tl
from threadpoolctl import threadpool_info

from benchmarks.helpers.releases import package_at

DOCS = Path(__file__).parents[2] / "docs"
CACHE = Path(__file__).parents[1] / ".cache"


class Measured(NamedTuple):
    seconds: float
    error: float
    cancellation: float = math.nan

    def __str__(self) -> str:
        text = f"{seconds(self.seconds)}, {self.error:#.4g}"
        if math.isnan(self.cancellation):
            return text
        return f"{text} ({amount(self.cancellation)})"


def measured(elapsed: float, error: float, cp: Any) -> Measured:
    """Add Σ‖term‖² / ‖model‖², computed from the factors."""
    weights, factors = cp
    factors = [np.asarray(factor, float) for factor in factors]
    products = np.prod([factor.T @ factor for factor in factors], axis=0)
    if weights is not None:
        products *= np.outer(*[np.asarray(weights, float)] * 2)
    return Measured(elapsed, error, float(np.trace(products) / products.sum()))


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def relative_error(tensor: np.ndarray, cp: Any, where: Any = ...) -> float:
    """Computed directly in float64, whatever the method itself reports."""
    weights, factors = cp
    weights = None if weights is None else np.asarray(weights, float)
    model = tl.cp_to_tensor((weights, [np.asarray(f, float) for f in factors]))
    model -= tensor
    return float(np.linalg.norm(model[where]) / np.linalg.norm(tensor[where]))


def median(runs: Iterable[Measured]) -> Measured:
    return Measured(*map(statistics.median, zip(*runs)))


def side_by_side(
    fits: dict[str, Callable[[int], Any]], error: Callable[[Any], float], seeds: int
) -> dict[str, Measured]:
    """Medians over seeds. The fits take turns, so a slow spell hits them all."""
    runs: dict[str, list[Measured]] = {name: [] for name in fits}
    for seed in range(seeds):
        for name, fit in fits.items():
            settle()
            elapsed, model = timed(fit, seed)
            runs[name].append(measured(elapsed, error(model), model))
    return {name: median(values) for name, values in runs.items()}


def settle() -> None:
    """Let the worker threads of the last library stop spinning."""
    time.sleep(0.15)


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value < 1000 else f"{value:.0f} s"


def amount(value: float) -> str:
    return f"{value:.1f}" if value < 100 else f"{value:,.0f}"


def times(ratio: float) -> str:
    return f"{ratio:.1f}×" if ratio < 20 else f"{ratio:.0f}×"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    own = [pool for pool in pools if "numpy" in pool["filepath"]] or pools
    blas = ", ".join(f"{p['internal_api']} {p['version']}" for p in own) or "unknown"
    listed = ", ".join(f"{p} {version(p)}" for p in ("numpy", "tensorly", *packages))
    return (
        f"{name[1] if name else platform.processor()}, {psutil.cpu_count()} cores, "
        f"no GPU. BLAS: {blas}. Python {platform.python_version()}, {listed}."
    )


class Output:
    """Prints results and, if `write` is set, also puts them into a page of the docs."""

    def __init__(
        self,
        page: str,
        write: bool,
        beside: str | None = None,
        data: Path | None = None,
    ) -> None:
        self._page, self._write = DOCS / page, write
        #: An earlier commit, which some parts run beside this one.
        self.commit = beside
        #: A folder of real tensors that no package ships, which some parts add.
        self.data = data

    @property
    def beside(self) -> Any:
        """The package as it was at that commit; None if there is none."""
        return self.commit and package_at(self.commit, CACHE)

    def section(self, name: str, text: str) -> None:
        """Replace what stands between the page's two markers for `name`."""
        print(f"\n## {name}\n\n{text}", flush=True)
        if self._write:
            opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
            before, rest = self._page.read_text("utf-8").split(opening)
            after = rest.split(closing)[1]
            self._page.write_text(
                f"{before}{opening}\n{text}\n{closing}{after}", "utf-8"
            )

    def figure(self, name: str, figure: Any) -> None:
        folder = DOCS / "images" if self._write else CACHE
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=80)
        print(f"Saved {folder / name}.png")
