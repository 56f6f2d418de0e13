"""The contract that every route meets."""

import numpy as np
import pytest

from tensorly_rcp._fit import fit
from tensorly_rcp._fit.options import Keywords, check_options
from tensorly_rcp._fit.routes import Direct, Observed, Route
from tensorly_rcp._input.source import open_source
from tests.helpers import RANK, SHAPE, CountingSource, error, planted, random_mask

TENSOR, TRUTH = planted(noise=0.1)
ROUTES = {
    Route: (TENSOR, {}),
    Direct: (CountingSource(TENSOR), {"compress_modes": [], "max_memory": "200kB"}),
    Observed: (TENSOR, {"mask": random_mask()}),
}


@pytest.mark.parametrize("kind", ROUTES)
def test_contract(kind):
    tensor, options = ROUTES[kind]
    given = Keywords(random_state=0, **options)
    source = open_source(tensor, given.mask, given.max_memory)
    (fitted,) = fit(source, check_options(source, RANK, given), [RANK])
    route, mask = fitted.route, options.get("mask", True)
    assert type(route) is kind
    factors = route.lift(fitted.solutions[0])
    assert [factor.shape for factor in factors] == [(RANK, n) for n in SHAPE]
    true = error(TENSOR, (None, [factor.T for factor in factors]), mask)
    assert route.on_data.measure(factors).error == pytest.approx(true)
    assert route.solver.measure(fitted.solutions[0]).error == pytest.approx(true)
    assert np.all(np.diff(route.solve(fitted.solutions[0], 3, None).objectives) <= 0)
    assert error(TENSOR, fitted.model, mask) < error(TENSOR, TRUTH, mask)
