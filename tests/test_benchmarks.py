"""A tiny run of each paper experiment keeps its script working."""

import importlib

import pytest
import tensorly as tl

from benchmarks.common import DOCS
from benchmarks.paper.__main__ import EXPERIMENTS


class Recorder:
    def __init__(self):
        self.sections, self.figures = {}, {}

    def section(self, name, text):
        self.sections[name] = text

    def figure(self, name, figure):
        self.figures[name] = figure


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_fills_its_part_of_the_page(name, backend):
    # The flow solver needs JAX; the experiments themselves run on NumPy.
    tl.set_backend("numpy")
    output, page = Recorder(), (DOCS / "paper.md").read_text("utf-8")
    importlib.import_module(f"benchmarks.paper.{name}").run(output, tiny=True)
    assert output.sections and output.figures
    for section, text in output.sections.items():
        assert f"<!-- {section} -->" in page and "nan" not in text
    assert all(f"images/{figure}.png" in page for figure in output.figures)
