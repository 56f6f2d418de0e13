"""Match each resample's components with the model's, and sum up their deviations."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._backend import quiet_products, to_host
from .._linalg import TINY, hadamard, row_energies, row_products
from .._model.components import column_norms, unit_columns, vanished
from ..result import RandomizedCPTensor, observed_rows

#: For each mode but the samples', an array of resamples × rank × length. It is zero for
#: a vanished component, and NaN for a slice that the resample did not observe.
Batch = Sequence[np.ndarray]


def batch_of(cp: RandomizedCPTensor, mode: int) -> Batch:
    """One refit as a batch."""
    present = ~vanished(cp)
    return [
        np.where(seen, (unit_columns(factor, seen) * present).T, np.nan)[None]
        for other, (factor, seen) in enumerate(zip(cp.factors, observed_rows(cp)))
        if other != mode
    ]


def spread(
    model: RandomizedCPTensor, mode: int, batches: Iterable[Batch]
) -> tuple[list[np.ndarray | None], np.ndarray]:
    """The standard errors per mode, and the congruence per resample and component."""
    tallies, congruence = [_Tally(own[0]) for own in batch_of(model, mode)], []
    for batch in batches:
        with quiet_products():
            scores = hadamard(tally.cosines(own) for tally, own in zip(tallies, batch))
            order = [linear_sum_assignment(own, maximize=True)[1] for own in scores]
            matched = np.arange(len(order))[:, None], np.array(order)
            cosines = [tally.add(own[matched]) for tally, own in zip(tallies, batch)]
        congruence.append(np.minimum(hadamard(cosines), 1.0))
    errors = iter(tally.deviation().T for tally in tallies)
    sizes = [
        column_norms(to_host(factor)[seen]) * np.where(vanished(model), np.nan, 1)
        for factor, seen in zip(model.factors, observed_rows(model))
    ]
    scaled = [None if m == mode else next(errors) * own for m, own in enumerate(sizes)]
    return scaled, np.concatenate(congruence)


class _Tally:
    """Running sums of how one mode's loadings deviate from the model's unit vectors."""

    def __init__(self, target: np.ndarray) -> None:
        self.target, self.observed = np.nan_to_num(target), ~np.isnan(target[0])
        self.count = np.zeros(target.shape[1])
        self.total, self.squares = np.zeros_like(self.target), np.zeros(target.shape)

    def cosines(self, stack: np.ndarray) -> np.ndarray:
        """Those of each of the model's vectors with each of a resample's."""
        vectors, _ = self._filled(stack)
        norms = np.sqrt(row_energies(vectors))[:, None] + TINY
        return np.abs(self.target.conj() @ vectors.mT) / norms

    def add(self, stack: np.ndarray) -> np.ndarray:
        """Give matched vectors the model's norms and signs, and return the cosines."""
        vectors, seen = self._filled(stack)
        target = self.target if seen.all() else self.target * seen
        products = row_products(vectors, target)
        norms, wanted = np.sqrt(row_energies(vectors)), np.sqrt(row_energies(target))
        signs = np.where(products == 0, 1, np.sign(products))
        deviations = vectors * (signs * wanted / (norms + TINY))[..., None] - target
        self.count += seen.sum(axis=0)[0]
        self.total += deviations.sum(axis=0)
        self.squares += np.einsum("kri,kri->ri", deviations.conj(), deviations).real
        return np.abs(products) / (norms * wanted + TINY)

    def deviation(self) -> np.ndarray:
        """The standard deviation; NaN where fewer than two resamples had a loading."""
        count = np.where(self.count > 1, self.count, np.nan)
        squares = self.squares - np.abs(self.total) ** 2 / count
        return np.sqrt(np.maximum(squares, 0) / (count - 1))

    def _filled(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen = ~np.isnan(stack[:, :1]) & self.observed
        return stack if seen.all() else np.where(seen, stack, 0), seen
