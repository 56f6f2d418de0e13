"""`l1_reg` on the norms of a factor's rows, so that whole slices leave the model."""

import numpy as np

from ..._linalg import TINY, times
from .base import Penalty, diagonals, relative_weights, term_by_term
from .l1_reg import kept_shares


class GroupLasso(Penalty):
    keyword = "group_lasso"
    ties_terms = True

    def rates(self, units: np.ndarray, energies: np.ndarray) -> np.ndarray:
        squares = abs(units) ** 2
        return squares @ self._ridges(np.sqrt(energies @ squares))

    def _ridges(self, sizes: np.ndarray) -> np.ndarray:
        """Per slice, the ridge that touches the penalty at these sizes from above."""
        mean = sizes.mean()
        return self.value * mean / (sizes + 1e-12 * mean + TINY)

    def update(
        self,
        gram: np.ndarray,
        descent: np.ndarray,
        factor: np.ndarray,
        prices: np.ndarray,
    ) -> np.ndarray:
        # A proximal gradient step drops and revives slices, but crawls where terms
        # are alike. A step on the ridges, which cannot do the first, follows it.
        roots = np.sqrt(prices + TINY)[:, None]
        own = np.sqrt(diagonals(gram)).T.reshape(*gram.shape[:-1], 1)
        overlap = abs(gram / own / own.swapaxes(-1, -2)).sum(axis=-1).max(axis=-1)
        weights = relative_weights(gram, factor, prices)
        bounds = overlap * weights.max(axis=0)
        # Not descent / prices: the weights are clipped, and the step would overshoot.
        moved = self.clip(factor + descent / diagonals(gram) * (weights / bounds))
        sizes = np.linalg.norm(moved * roots, axis=0)
        kept = kept_shares(sizes, bounds, self.value)
        moved = moved * kept
        shares = (kept > 0) * weights / (weights + self._ridges(sizes * kept))
        descent = descent - times(gram, moved - factor)
        return term_by_term(
            gram, descent, moved, lambda term, x, _: self.clip(x) * shares[term]
        )
