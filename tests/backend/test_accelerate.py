"""A simulated BLAS whose every product reports floating-point errors, as on a Mac."""

import linecache
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import tensorly_rcp as rcp
from tensorly_rcp._backend import active
from tests.helpers import planted

PACKAGE = str(Path(rcp.__file__).parent)
PRODUCT = re.compile(r" @ |matmul\(|dot\(|cp_to_tensor\(")


@pytest.fixture
def products():
    """Divide by zero before each line of the package that has a product."""
    seen = []

    def on_line(frame, event, _):
        line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
        if event == "line" and PRODUCT.search(line):
            seen.append(np.divide(1.0, 0.0))
        return on_line

    def on_call(frame, *_):
        return on_line if frame.f_code.co_filename.startswith(PACKAGE) else None

    before = sys.gettrace()
    active._products_raise_flags.cache_clear()
    sys.settrace(on_call)
    yield seen
    sys.settrace(before)
    active._products_raise_flags.cache_clear()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_call_warns_and_the_callers_settings_return(products):
    quick = {"n_iter_max": 3, "n_starts": 1}
    with np.errstate(divide="warn"):
        tensor, _ = rcp.datasets.low_rank((10, 8, 6), 2, noise=0.1, random_state=0)
        cp = rcp.randomized_parafac(tensor, 2, **quick)
        assert "explained" in str(cp) and cp.to_tensor().shape == tensor.shape
        rcp.project(cp, tensor, 0)
        rcp.slice_diagnostics(cp, tensor, 0)
        rcp.compress(tensor, 2).to_tensor()
        rcp.error_bound(tensor, 2, 2)
        rcp.rank_sweep(tensor, [1, 2], **quick)
        rcp.split_half(tensor, 2, n_splits=1, **quick)
        scorer = rcp.ParafacScores(2, **quick)
        scorer.inverse_transform(scorer.fit_transform(tensor))
        assert products and np.geterr()["divide"] == "warn"


def test_a_sound_blas_keeps_its_warnings():
    if active._products_raise_flags():
        pytest.skip("This BLAS reports errors for every product.")

    def divide(cp, error):
        np.divide(1.0, 0.0)

    with pytest.warns(RuntimeWarning, match="divide"):
        rcp.randomized_parafac(planted()[0], 1, n_iter_max=1, callback=divide)
