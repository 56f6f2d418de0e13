"""Slices with a planted PARAFAC2 model, and how well a fit recovers it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment


class Problem(NamedTuple):
    slices: list[np.ndarray]
    scores: np.ndarray
    spectra: np.ndarray


def planted(
    count: int,
    rows: tuple[int, int],
    columns: int,
    rank: int,
    seed: int,
    noise: float = 0.1,
    cosine: float = 0.3,
    mixed_signs: bool = False,
    sizes: Any = 1.0,
) -> Problem:
    """Profiles have this `cosine`, and the positive spectra one near 0.64."""
    rng = np.random.default_rng([3900, seed])
    scores = rng.uniform(0.2, 1.2, (count, rank)) * sizes
    scores *= rng.choice([-1, 1], scores.shape) if mixed_signs else 1
    spectra = abs(rng.standard_normal((columns, rank)))
    shared = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    slices = []
    for weights, length in zip(scores, rng.integers(*rows, count, endpoint=True)):
        projection = np.linalg.qr(rng.standard_normal((length, rank)))[0]
        slices.append(projection @ shared * weights @ spectra.T)
    return Problem(_with_noise(slices, noise, rng), scores, spectra)


def collinear(seed: int, mixed_signs: bool = False) -> Problem:
    """30 slices of 40 to 80 rows × 60 at rank 4, whose profiles have cosines of 0.8."""
    return planted(30, (40, 80), 60, 4, seed, 0.05, 0.8, mixed_signs)


def gc_ms(seed: int, count: int = 30, noise: float = 0.03) -> Problem:
    """Four overlapping peaks and a baseline, in runs of 90 to 110 scans × 120 masses.

    A run shifts by up to two standard deviations of a peak, and each peak by a further
    tenth of one, which the model does not allow for.
    """
    rng = np.random.default_rng([3901, seed])
    spectra = rng.exponential(size=(120, 5)) * (rng.random((120, 5)) < 0.25)
    spectra[:, 4] = rng.random(120)
    spectra /= np.linalg.norm(spectra, axis=0)
    scores = rng.uniform(0.2, 1.2, (count, 5)) * [1, 1, 1, 1, 0.5]
    slices, width = [], 4.0
    for amounts in scores:
        scans = np.arange(rng.integers(90, 110, endpoint=True))[:, None]
        centres = 45 + width * (1.5 * np.arange(-1.5, 2) + rng.uniform(-2, 2))
        centres += rng.normal(0, 0.1 * width, 4)
        peaks = np.exp(-0.5 * ((scans - centres) / width) ** 2)
        profiles = np.column_stack([peaks, np.ones(len(scans))])
        slices.append(profiles / np.linalg.norm(profiles, axis=0) * amounts @ spectra.T)
    return Problem(_with_noise(slices, noise, rng), scores, spectra)


def _with_noise(slices: list, noise: float, rng: np.random.Generator) -> list:
    energy, size = sum(np.vdot(x, x) for x in slices), sum(x.size for x in slices)
    for matrix in slices:
        matrix += noise * (energy / size) ** 0.5 * rng.standard_normal(matrix.shape)
    return slices


def congruence(problem: Problem, model: Any) -> float:
    """The lowest cosine of any component's scores or spectrum with the planted ones.

    No fit can tell the sign of a whole slice's scores. Where the planted ones are of
    mixed sign, each slice therefore takes the better of its two.
    """
    scores, _, spectra = (_unit(np.asarray(factor, float)) for factor in model[1])
    cosines, truth = abs(_unit(problem.spectra).T @ spectra), _unit(problem.scores)
    own, order = linear_sum_assignment(-cosines)
    scores = scores[:, order]
    if (truth < 0).any():
        left = np.linalg.svd(scores * truth, full_matrices=False)[0]
        scores = scores * np.sign(left[:, :1])
    return min(*cosines[own, order], *abs((scores * truth).sum(axis=0)))


def _unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)


def relative_error(slices: list[np.ndarray], model: Any) -> float:
    """Computed directly in float64, whatever the method itself reports."""
    weights, (scores, shared, spectra), projections = model
    scores = scores if weights is None else scores * weights
    left = sum(
        np.sum((matrix - projection @ (shared * row) @ spectra.T) ** 2)
        for matrix, row, projection in zip(slices, scores, projections, strict=True)
    )
    return float(np.sqrt(left / sum(np.vdot(matrix, matrix) for matrix in slices)))
