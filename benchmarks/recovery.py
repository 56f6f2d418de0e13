"""How often the default call reaches the noise floor of a planted model."""

from dataclasses import dataclass

import numpy as np
import tensorly as tl

from benchmarks.cases import add_noise
from benchmarks.common import Output, table
from tensorly_rcp import randomized_parafac

_LENGTHS = {
    (3, False): (30, 100),
    (4, False): (22, 40),
    (3, True): (130, 250),
    (4, True): (40, 60),
}


@dataclass(frozen=True)
class Problem:
    tensor: np.ndarray
    rank: int
    #: The planted model's own relative error.
    floor: float
    description: str


def draw_problem(seed: int, large: bool = False) -> Problem:
    """Order 3 or 4, rank 5 to 20, noise 1% to 50%, cosines up to 0.9 in every mode."""
    rng = np.random.default_rng([2000, seed])
    rank = int(rng.integers(5, 21))
    order = 3 + seed % 2
    shape = rng.integers(*_LENGTHS[order, large], size=order, endpoint=True)
    noise = np.exp(rng.uniform(np.log(0.01), np.log(0.5)))
    cosine = min(rng.uniform(0, 1), 0.9)
    mixing = np.linalg.cholesky((1 - cosine) * np.eye(rank) + cosine).T
    factors = [np.linalg.qr(rng.standard_normal((n, rank)))[0] @ mixing for n in shape]
    signal = tl.cp_to_tensor((rng.uniform(0.5, 2, rank), factors))
    tensor = add_noise(signal, noise, rng)
    floor = np.linalg.norm(tensor - signal) / np.linalg.norm(tensor)
    text = f"{tensor.shape}, rank {rank}, noise {noise:.3f}, cosine {cosine:.2f}"
    return Problem(tensor, rank, float(floor), text)


def _excess(seed: int, large: bool) -> float:
    problem = draw_problem(seed, large)
    cp = randomized_parafac(problem.tensor, problem.rank, random_state=seed)
    excess = cp.report.relative_error / problem.floor
    if excess > 1:
        print(f"missed {problem.description}: {excess:.5f} times the floor")
    return excess


def run(output: Output, quick: bool) -> None:
    rows, count = [], 20 if quick else 100
    for large in [False] if quick else [False, True]:
        excess = np.array([_excess(seed, large) for seed in range(count)])
        lengths = ", ".join(
            "{} to {} at order {}".format(*_LENGTHS[order, large], order)
            for order in (3, 4)
        )
        rows.append(
            [lengths, f"{(excess <= 1).sum()} of {count}", f"{excess.max():.4f}"]
        )
    header = ["Mode lengths", "At the noise floor", "Worst error / floor"]
    output.section("recovery", table(header, rows))
