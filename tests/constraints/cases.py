"""Per constraint, data that obeys it and an independent check of a factor."""

import numpy as np

from tests.helpers import RANK, SHAPE, full, wide

#: Every case constrains mode 1, and plants a factor of this length there.
LENGTH = SHAPE[1]
_GRID = np.arange(LENGTH)[:, None]
PEAKS = np.exp(-0.5 * ((_GRID - [4, 9.5, 15]) / [1.5, 2, 2.5]) ** 2)
RAMPS = PEAKS.cumsum(axis=0)
#: Twelve entries, no two in a row, so the columns are also orthogonal.
SPIKES = (np.arange(RANK) == _GRID % 5) * (1 + _GRID / LENGTH)
SIGNED = SPIKES * (-1) ** _GRID


def is_unimodal(factor):
    steps = np.diff(factor, axis=0)
    return not (np.maximum.accumulate(steps < 0) & (steps > 0)).any()


def is_orthogonal(factor, tol):
    products, norms = factor.conj().T @ factor, np.linalg.norm(factor, axis=0)
    return (abs(products - np.diag(norms**2)) <= tol * np.outer(norms, norms)).all()


HOLDS = {
    "non_negative": lambda f, _, tol: f.min() >= 0,
    "orthogonal": lambda f, _, tol: is_orthogonal(f, tol),
    "unimodality": lambda f, _, tol: is_unimodal(f),
    "monotonicity": lambda f, _, tol: (np.diff(f, axis=0) >= 0).all(),
    "hard_sparsity": lambda f, k, tol: np.count_nonzero(f) <= k,
    "normalized_sparsity": lambda f, k, tol: (
        np.count_nonzero(f) <= k and abs(np.linalg.norm(f) - 1) < tol
    ),
    "soft_sparsity": lambda f, bound, tol: abs(f).sum(axis=0).max() <= bound,
    "simplex": lambda f, total, tol: (
        f.min() >= 0 and np.allclose(f.sum(axis=0), total, tol, 0)
    ),
    "normalize": lambda f, _, tol: abs(abs(f).max() - 1) < tol,
}

ALONE = {
    "orthogonal": (True, SIGNED),
    "unimodality": (True, PEAKS - 0.1),
    "monotonicity": (True, RAMPS - 1),
    "smoothness": (0.05, PEAKS),
    "l1_reg": (0.05, SIGNED),
    "group_lasso": (0.02, SIGNED),
    "l2_square_reg": (0.005, SIGNED),
    "hard_sparsity": (12, SIGNED),
    "normalized_sparsity": (12, SIGNED),
    "soft_sparsity": (2.0, SIGNED),
    "simplex": (3.0, PEAKS),
    "normalize": (True, SIGNED),
}
#: A name, the values by keyword, and a factor that suits them.
CASES = {name: ({name: value}, factor) for name, (value, factor) in ALONE.items()}
CASES |= {
    f"smooth {name}": ({"smoothness": 0.05, name: True}, ALONE[name][1])
    for name in ("unimodality", "monotonicity")
}
CASES |= {
    f"non-negative {name}": (
        values | {"non_negative": True},
        SPIKES if factor is SIGNED else factor - min(factor.min(), 0),
    )
    for name, (values, factor) in CASES.items()
}


def on_mode_1(values):
    return {name: {1: value} for name, value in values.items()}


def planted_with(factor, noise=0.2, seed=0):
    """A noisy tensor, and the clean one."""
    rng = np.random.default_rng(seed)
    first, _, last = (rng.standard_normal((length, RANK)) for length in SHAPE)
    clean, extra = full((None, [first, factor, last])), rng.standard_normal(SHAPE)
    return clean + noise * np.linalg.norm(clean) / np.linalg.norm(extra) * extra, clean


def assert_holds(values, factor, tol=1e-10):
    assert np.isfinite(wide(factor)).all()
    for name in values.keys() & HOLDS.keys():
        assert HOLDS[name](wide(factor), values[name], tol), name


def penalty(values, cp, mode=1):
    """As the manual states it."""
    weights, factors = wide(cp[0]), [wide(factor) for factor in cp[1]]
    others = [np.linalg.norm(f, axis=0) for m, f in enumerate(factors) if m != mode]
    a = factors[mode] * weights * np.prod(others, axis=0)
    amounts = {
        "smoothness": (abs(np.diff(a, axis=0)) ** 2).sum(),
        "l1_reg": (abs(a).sum(axis=0) ** 2).sum() / len(a),
        "group_lasso": np.linalg.norm(a, axis=1).sum() ** 2 / len(a),
        "l2_square_reg": (abs(a) ** 2).sum(),
    }
    return sum(values.get(name, 0) * amount for name, amount in amounts.items())
