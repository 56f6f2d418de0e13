"""A tiny run of each paper experiment keeps its script working."""

import importlib
import re
import time

import numpy as np
import pytest
import tensorly as tl

from benchmarks import combinations
from benchmarks.__main__ import main
from benchmarks.helpers import peers
from benchmarks.helpers.cases import CASES, Case
from benchmarks.helpers.common import DOCS
from benchmarks.paper.__main__ import EXPERIMENTS
from tests.helpers import error, planted


class Recorder:
    def __init__(self):
        self.sections, self.figures = {}, {}

    def section(self, name, text):
        self.sections[name] = text

    def figure(self, name, figure):
        self.figures[name] = figure


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_fills_its_part_of_the_page(name):
    # The flow solver needs JAX; the experiments themselves run on NumPy.
    tl.set_backend("jax")
    tl.set_backend("numpy")
    output, page = Recorder(), (DOCS / "paper.md").read_text("utf-8")
    importlib.import_module(f"benchmarks.paper.{name}").run(output, tiny=True)
    assert output.sections and output.figures
    for section, text in output.sections.items():
        assert f"<!-- {section} -->" in page and "nan" not in text
    assert all(f"images/{figure}.png" in page for figure in output.figures)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_users_own_tensor(tmp_path, capsys, monkeypatch, gaps):
    # tensortools is needed only to benchmark.
    monkeypatch.setitem(peers.PREPARE, "tensortools", peers.PREPARE["parafac"])
    monkeypatch.setattr(time, "sleep", lambda _: None)
    tensor, truth = planted((12, 11, 10), 2, noise=0.1)
    floor = error(tensor, truth)
    tensor[0, 0, 0] = np.nan if gaps else tensor[0, 0, 0]
    np.save(tmp_path / "data.npy", tensor)
    main(["--file", str(tmp_path / "data.npy"), "--rank", "2"])
    rows = [row for row in capsys.readouterr().out.splitlines() if row[:6] == "| data"]
    rows = rows[:1] if gaps else rows
    ours = float(re.search(r"s, ([\d.]+) \(", rows[-1])[1])
    assert ours == pytest.approx(floor, rel=0.25) and ("hidden" in rows[-1]) == gaps


def test_a_users_own_device(capsys, monkeypatch):
    tensor, truth = planted((12, 11, 10), 2, noise=0.1, positive=True)
    monkeypatch.setitem(CASES, "pines", Case("tiny", 2, lambda: tensor))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    main(["--quick", "--device", "cpu"])
    errors = map(float, re.findall(r"s, ([\d.]+) \(", capsys.readouterr().out))
    assert list(errors) == pytest.approx([error(tensor, truth)] * 4, rel=0.1)
    with pytest.raises(SystemExit, match="--device abacus cannot be used"):
        main(["--quick", "--device", "abacus"])


def test_generated_calls_are_listed_by_kind(capsys):
    combinations.main(["--first", "0", "--count", "2"])
    assert "0 of 2 calls are wrong" in capsys.readouterr().out
    wrong = combinations.Verdict(7, "crash", "why")
    text = combinations.summary([wrong, combinations.Verdict(8)])
    assert text.startswith("crash: 1\n  seed 7: why\n1 of 2 calls are wrong (50.00%)")
