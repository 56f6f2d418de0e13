"""How often a fit loses a component, over planted families and ways to fit them."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from threadpoolctl import threadpool_limits

from benchmarks.helpers.common import CACHE, Output, table
from benchmarks.helpers.releases import package_at
from tensorly_rcp import randomized_parafac
from tests import families

# The tests use seeds below these.
_FIRST_SEED = 2000


def _ratios(commit: str | None, fit: str, family: str, seed: int) -> list[float]:
    """Each version's distance from the clean tensor, over that from a true start."""
    case, fits = families.problem(family, fit, seed), [randomized_parafac]
    # A fit of counts was too slow in earlier commits, and the other losses are new.
    if commit and case.options.get("loss", "robust") == "robust":
        fits.append(package_at(commit, CACHE).randomized_parafac)
    with threadpool_limits(1):
        best = families.from_truth(randomized_parafac, case)
        return [families.distance(f, case, random_state=seed) / best for f in fits]


def _cell(ratios: list[list[float]]) -> str:
    return " / ".join(
        f"{sum(ratio > families.LOST for ratio in own)} ({max(own):.3g})"
        for own in zip(*ratios)
    )


def run(output: Output, quick: bool) -> None:
    seeds, rows = range(_FIRST_SEED, _FIRST_SEED + (2 if quick else 24)), []
    if output.commit:
        package_at(output.commit, CACHE)
    # Nothing is timed, so all cores can work.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for fit in families.FITS:
            each = (partial(_ratios, output.commit, fit, f) for f in families.FAMILIES)
            jobs = [pool.map(ratios, seeds) for ratios in each]
            rows.append([fit.capitalize(), *(_cell(list(job)) for job in jobs)])
            print(rows[-1], flush=True)
    text = table(["Fit", *map(str.capitalize, families.FAMILIES)], rows)
    if output.commit:
        text += f"\n\nAfter a slash is the same for commit `{output.commit}`."
    output.section("families", text)
