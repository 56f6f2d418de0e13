import os

import pytest
import tensorly as tl

from tests.helpers import BACKENDS


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Run a test with each backend active. In CI a missing one is a failure."""
    try:
        tl.set_backend(request.param)
    except ImportError:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"{request.param} is not installed")
    return request.param


@pytest.fixture(autouse=True)
def _reset():
    yield
    tl.set_backend("numpy")


@pytest.fixture(autouse=True)
def _small_tensors_stay_on_jax(monkeypatch):
    """They stand in for the large ones, whose code would otherwise go untested."""
    monkeypatch.setattr("tensorly_rcp._input.source.HOST_ENTRIES", 0)
