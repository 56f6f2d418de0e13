"""Each row's normal equations, against a design matrix."""

import numpy as np
import pytest
import tensorly as tl

from tensorly_rcp._backend import adopt, to_host, use
from tensorly_rcp._linalg import solve
from tensorly_rcp._operands.dense.tensor import Dense
from tensorly_rcp._operands.observed.dense import Masked
from tensorly_rcp._operands.observed.rows import WeightedRows
from tensorly_rcp._operands.observed.sparse import SparseMasked
from tensorly_rcp._operands.observed.weighted import (
    Weighted,
    WeightedBlocks,
    WeightedDense,
)
from tensorly_rcp._operands.sparse.tensor import Workspace
from tests.helpers import full, planted, random_mask

SHAPE = (5, 4, 6, 3)


def listed(masked, mean_weight):
    values, weights = masked.values.tensor(), masked.weights.tensor()
    coords = np.nonzero(weights)
    known = values[coords], weights[coords].astype(float)
    return Weighted.of(
        SparseMasked.of(coords, *known, SHAPE, Workspace(50, 10**6)), mean_weight
    )


def sorted_rows(masked, mean_weight):
    return WeightedRows.sorted(listed(masked, mean_weight).entries, 3, mean_weight, 1.0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("make", [Weighted.of, WeightedBlocks, listed, sorted_rows])
def test_equations_energy_and_residual(make, graded, dtype):
    tensor, weights = planted(SHAPE, 4, 0.5, dtype=dtype)[0], random_mask(SHAPE)
    if graded:
        weights = weights * np.random.default_rng(0).random(SHAPE)
    parts = [Dense.of(a, (2, 0, 3, 1)) for a in (tensor * (weights > 0), weights)]
    operand, model = make(Masked(*parts), 1.0), planted(SHAPE, seed=1, dtype=dtype)[1]
    rows = [factor.T for factor in model[1]]
    assert operand.energy == pytest.approx(np.sum(weights * abs(tensor) ** 2))
    expected = np.sum(weights * abs(tensor - full(model)) ** 2)
    assert operand.residual(rows) == pytest.approx(expected)
    variances = {1: np.random.default_rng(2).random(rows[1].shape)}
    for mode, product, grams, squares in operand.moments(rows, range(4), variances):
        moments = [(abs(f) ** 2 + variances.get(m, 0)).T for m, f in enumerate(rows)]
        expected = tl.unfold(weights, mode) @ tl.tenalg.khatri_rao(
            moments, skip_matrix=mode
        )
        np.testing.assert_allclose(squares.T, expected)
        design = tl.tenalg.khatri_rao([f.T for f in rows], skip_matrix=mode)
        w, x = tl.unfold(weights, mode), tl.unfold(tensor, mode)
        np.testing.assert_allclose(product.T, (w * x) @ design.conj())
        each = np.einsum("ij,jr,js->irs", w, design.conj(), design)
        np.testing.assert_allclose(grams, each)
        rows[mode] = rows[mode] + 1


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_single_precision_serves_factors_of_any_size(size, dtype):
    tensor, mask = planted(SHAPE, dtype=dtype)[0], random_mask(SHAPE)
    operand = WeightedDense(Masked(Dense.of(tensor * mask), Dense.of(mask)), 1.0, 1.0)
    factors = planted(SHAPE, seed=1, dtype=dtype)[1][1]
    rows = [f.T * size**power for f, power in zip(factors, (1, 1, -1, -1))]
    both = (operand.narrowed(s).equations(rows, range(4)) for s in (True, False))
    for (_, _, single), (_, _, double) in zip(*both):
        assert 0 < abs(single - double).max() < 1e-6 * abs(double).max()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(5,), (300,), (3, 100)])
def test_each_row_is_solved_with_its_own_matrix(backend, shape, dtype):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(*shape, 4, 16)).view(dtype)
    grams, expected = design @ design.conj().mT, design[..., 0].mT
    targets = (grams @ design[..., :1])[..., 0].mT
    with use(backend):
        found = to_host(solve(adopt(grams), adopt(targets)))
    np.testing.assert_allclose(found, expected, atol=1e-9)
