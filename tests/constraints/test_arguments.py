import itertools

import numpy as np
import pytest

from tensorly_rcp import randomized_parafac
from tests.constraints.cases import ALONE
from tests.helpers import assert_same_factors, planted

TENSOR = planted((8, 7, 3), 2, noise=0.1)[0]
SIZED = ["normalized_sparsity", "soft_sparsity", "simplex", "normalize"]


def fit(tensor=TENSOR, rank=2, **options):
    return randomized_parafac(tensor, rank, n_iter_max=3, random_state=0, **options)


@pytest.mark.parametrize("name", ALONE)
def test_a_value_a_list_and_a_dict_agree(name):
    value = ALONE[name][0]
    off = type(value)(0)
    for first, second in [
        (value, [value] * 3),
        (value, np.array([value] * 3)),
        ({-1: value}, [None, off, value]),
        ({0: off, 1: None}, None),
    ]:
        assert_same_factors(fit(**{name: first}), fit(**{name: second}))


def test_other_pairs_are_refused_by_name():
    allowed = [{"smoothness", "unimodality"}, {"smoothness", "monotonicity"}]
    for pair in itertools.combinations(ALONE, 2):
        if set(pair) not in allowed:
            with pytest.raises(ValueError, match="mode 1") as caught:
                fit(**{name: {1: ALONE[name][0]} for name in pair})
            assert all(name in str(caught.value) for name in pair)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orthogonal": [2], "rank": 4}, "orthogonal .*mode 2.* rank"),
        (
            {"unimodality": True, "tensor": TENSOR * 1j},
            "unimodality .*tensor is complex",
        ),
        ({"monotonicity": True, "tensor": TENSOR * 1j}, "monotonicity .*complex"),
        ({"simplex": 1, "tensor": TENSOR * 1j}, "simplex .*complex"),
        ({"orthogonal": True, "method": "deflation"}, "orthogonal .*method"),
        (
            {"smoothness": 1, "unimodality": True, "monotonicity": True},
            "monotonicity and smoothness and unimodality",
        ),
        ({"unimodality": [1]}, "unimodality .*dict by mode"),
        ({"unimodality": [0, 1, 2]}, "unimodality .*dict by mode"),
        ({"unimodality": "yes"}, "unimodality"),
        ({"l1_reg": {3: 0.1}}, "l1_reg has mode 3"),
        ({"l1_reg": {2: 0.1, -1: 0.2}}, "l1_reg"),
        ({"l1_reg": -1}, "l1_reg"),
        ({"smoothness": True}, "smoothness"),
        ({"smoothness": np.nan}, "smoothness"),
        ({"hard_sparsity": 0.5}, "hard_sparsity .*integer"),
        *[({n: 1, "normalize_factors": True}, f"{n} and normalize_f") for n in SIZED],
        ({"simplex": 1, "l2_reg": 0.1}, "simplex and l2_reg"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
