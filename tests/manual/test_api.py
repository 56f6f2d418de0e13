"""Every public class and function has a page in the manual, and an example."""

import inspect
from pathlib import Path

import pytest

import tensorly_rcp as rcp

LISTED = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8").split()
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {
        "": rcp,
        "plot.": rcp.plot,
        "datasets.": rcp.datasets,
    }.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    assert name in LISTED
    assert ">>> " in PUBLIC[name].__doc__


@pytest.mark.parametrize("kind", [rcp.Report, rcp.RankSweep, rcp.SliceDiagnostics])
def test_a_signature_shows_no_private_field(kind):
    assert not any(name[0] == "_" for name in inspect.signature(kind).parameters)
