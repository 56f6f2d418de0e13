import io

import numpy as np
import pytest

from tensorly_rcp import plot, randomized_parafac, rank_sweep
from tests.helpers import RANK, host, planted


def test_factors_and_convergence_draw_the_model(backend):
    cp = randomized_parafac(planted(noise=0.1)[0], RANK, random_state=0)
    for axis, factor in zip(plot.factors(cp).axes, cp.factors, strict=True):
        np.testing.assert_array_equal(
            [line.get_ydata() for line in axis.lines], host(factor).T
        )
    (line,) = plot.convergence(cp).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), cp.report.errors)


def test_names_are_shown_as_written():
    names = [r"$\nonsense$", "cost in $ and $", "<b>_x^"]
    figure = plot.factors(planted(dtype=complex)[1], mode_names=names, components=[2])
    figure.savefig(io.BytesIO())
    assert [axis.get_title() for axis in figure.axes] == names
    assert not any(axis.title.get_parse_math() for axis in figure.axes)
    assert [line.get_label() for line in figure.axes[0].lines] == ["2"]


def test_rank_sweep_marks_the_suggestion():
    sweep = rank_sweep(planted(noise=0.1)[0], [2, 3, 4], random_state=0)
    curve, mark = plot.rank_sweep(sweep).axes[0].lines
    assert list(curve.get_ydata()) == list(sweep.errors.values())
    assert mark.get_xdata()[0] == RANK


def test_bad_input():
    model = planted()[1]
    with pytest.raises(ValueError, match="mode_names"):
        plot.factors(model, mode_names=["one"])
    with pytest.raises(ValueError, match="components"):
        plot.factors(model, components=[RANK])
    with pytest.raises(TypeError, match="no report"):
        plot.convergence(model)
    with pytest.raises(TypeError, match="sweep"):
        plot.rank_sweep(model)
