"""Starts that share their sweeps end just where each would alone."""

import numpy as np
import pytest

from tensorly_rcp._backend import use
from tensorly_rcp._fit import fit
from tensorly_rcp._fit.options import check_options
from tensorly_rcp._input.source import open_source
from tensorly_rcp._solvers import stopping
from tensorly_rcp._solvers.loop import Iterate, Run, Schedule, iterate, iterate_together
from tensorly_rcp.decomposition import read_keywords
from tests.helpers import RANK, SHAPE, host, planted, random_mask
from tests.sparse.containers import as_sparse

TENSOR = planted(noise=0.2, positive=True)[0]
CASES = {
    "free": (TENSOR, {}),
    "complex": (planted(noise=0.2, dtype=complex)[0], {"l2_reg": 0.1}),
    "bcd": (TENSOR, {"method": "bcd"}),
    "non-negative": (TENSOR, {"non_negative": [0, 2]}),
    "mask": (TENSOR, {"mask": random_mask()}),
    "non-negative mask": (TENSOR, {"mask": random_mask(), "non_negative": True}),
    "shared mask": (TENSOR, {"mask": random_mask(SHAPE[1:]), "l2_reg": 0.1}),
    "sparse": (as_sparse(TENSOR), {}),
    "list": (as_sparse(TENSOR), {"mask": as_sparse(random_mask())}),
}


@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
@pytest.mark.parametrize("case", CASES)
def test_together_is_the_same_as_alone(case, backend):
    tensor, options = CASES[case]
    given = read_keywords([], random_state=0, init="random", n_iter_max=1, **options)
    source = open_source(tensor, given.mask)
    with use(backend):
        (fitted,) = fit(source, check_options(source, RANK, given), [RANK])
        sweep, starts = (
            fitted.strategy.sweep,
            fitted.strategy.starts(np.random.default_rng(0)),
        )
        # As many as the rank, which must not be taken for one of its axes.
        alone = [Run(Iterate(next(starts))) for _ in range(RANK)]
        together = [Run(run.best) for run in alone]
        rules = 12, stopping.on_gain(1e-3), None, Schedule(1e-3, 2)
        iterate_together(sweep, together, *rules)
        for first, second in zip(alone, together):
            iterate(sweep, first, *rules)
            assert sweep.stacks and second.errors == pytest.approx(first.errors)
            for a, b in zip(first.best.factors, second.best.factors):
                np.testing.assert_allclose(host(a), host(b), atol=1e-6)
