"""The contract that every strategy meets."""

import numpy as np
import pytest

from tensorly_rcp._fit import fit, policy
from tensorly_rcp._fit.options import check_options
from tensorly_rcp._fit.solver import LeastSquaresSolver
from tensorly_rcp._fit.strategies.compressed import Direct, ThroughCore
from tensorly_rcp._fit.strategies.imputed import Imputed
from tensorly_rcp._fit.strategies.observed import Observed
from tensorly_rcp._fit.strategies.shared import NearlySharedMask, SharedMask
from tensorly_rcp._fit.strategies.sparse import OnNonzeros
from tensorly_rcp._input.source import open_source
from tensorly_rcp.decomposition import read_keywords
from tests.helpers import RANK, SHAPE, CountingSource, error, planted, random_mask
from tests.sparse.containers import as_sparse

TENSOR, TRUTH = planted(noise=0.1)
BAND = np.tri(*SHAPE[1:], 5, dtype=bool)
CASES = {
    ThroughCore: (TENSOR, {}),
    Direct: (CountingSource(TENSOR), {"compress_modes": [], "max_memory": "200kB"}),
    Imputed: (CountingSource(TENSOR), {"mask": random_mask(), "max_memory": "300kB"}),
    Observed: (TENSOR, {"mask": random_mask()}),
    SharedMask: (TENSOR, {"mask": random_mask(SHAPE[1:])}),
    NearlySharedMask: (TENSOR, {"mask": BAND & random_mask(SHAPE, 0.1)}),
    OnNonzeros: (as_sparse(TENSOR), {}),
}
LISTED = (as_sparse(TENSOR), {"mask": as_sparse(random_mask())})


@pytest.mark.parametrize(("kind", "case"), [*CASES.items(), (Observed, LISTED)])
def test_contract(kind, case, monkeypatch):
    if kind is NearlySharedMask:
        monkeypatch.setattr(policy, "IMPUTED_COST", 0)
    tensor, options = case
    given = read_keywords([], random_state=0, **options)
    source = open_source(tensor, given.mask, given.max_memory)
    (fitted,) = fit(source, check_options(source, RANK, given), [RANK])
    strategy, mask = fitted.strategy, random_mask() if "mask" in options else True
    mask = given.mask if issubclass(kind, SharedMask) else mask
    assert type(strategy) is kind
    factors = strategy.lift(fitted.solutions[0])
    assert [factor.shape for factor in factors] == [(RANK, n) for n in SHAPE]
    true = error(TENSOR, (None, [factor.T for factor in factors]), mask)
    assert strategy.on_data.measure(factors).error == pytest.approx(true)
    own = strategy.sweep.measure(fitted.solutions[0]).error
    assert not strategy.exact or own == pytest.approx(true)
    assert min(LeastSquaresSolver(strategy).solve(fitted.solutions[0], 3).gains) >= 0
    extra, energies = strategy.missing_components(fitted.solutions[0], 2)
    assert [f.shape for f in strategy.lift(extra)] == [(2, n) for n in SHAPE]
    assert 0 < energies.max() < 2e-3 * np.linalg.norm(TENSOR) ** 2
    assert error(TENSOR, fitted.model, mask) < error(TENSOR, TRUTH, mask)
