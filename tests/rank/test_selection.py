import numpy as np
import pytest
import tensorly as tl
import tlviz

from tensorly_rcp import compress, randomized_parafac, rank_sweep
from tensorly_rcp._fit.strategies import compressed as strategies
from tensorly_rcp._rank.diagnostics import similarity
from tests.helpers import RANK, error, full, host, planted, random_mask


def tlviz_consistency(cp, tensor):
    tl.set_backend("numpy")
    model = (host(cp[0]), [host(factor) for factor in cp[1]])
    return tlviz.model_evaluation.core_consistency(model, tensor)


def test_a_sweep(backend):
    tensor, _ = planted(noise=0.1)
    sweep = rank_sweep(tensor, [4, 3], random_state=0)
    assert sweep.suggested_rank == RANK and list(sweep.models) == [3, 4]
    assert sweep.similarity[RANK] > 0.999
    for rank, cp in sweep.models.items():
        assert sweep.errors[rank] == pytest.approx(error(tensor, cp))
        assert sweep.core_consistency[rank] == pytest.approx(
            tlviz_consistency(cp, tensor)
        )
    header, third, fourth, _ = str(sweep).splitlines()
    assert (
        "core consistency" in header
        and "suggested" in third
        and "suggested" not in fourth
    )


@pytest.mark.parametrize(
    "options",
    [{"n_refine": 0}, {"normalize_factors": True}, {"non_negative": [1, 2]}],
    ids=str,
)
@pytest.mark.parametrize("shape", [(24, 20, 18), (20, 2, 18, 3)])
def test_core_consistency_is_tlvizs(shape, options):
    tensor, _ = planted(shape, noise=0.2, positive=True)
    sweep = rank_sweep(tensor, [1, 3], random_state=0, **options)
    for rank, cp in sweep.models.items():
        weights, units = tl.cp_normalize(cp)
        even = (weights**0, [unit * weights ** (1 / len(units)) for unit in units])
        assert sweep.core_consistency[rank] == pytest.approx(
            tlviz_consistency(even, tensor)
        )


def test_core_consistency_does_not_depend_on_how_the_model_is_written():
    tensor, _ = planted(noise=0.2, positive=True)
    first, second = (
        rank_sweep(tensor, [4], normalize_factors=unit, random_state=0).core_consistency
        for unit in (False, True)
    )
    assert first == pytest.approx(second) and first[4] < 99.9


def test_the_planted_rank_is_found():
    found = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rank, shape = int(rng.integers(2, 6)), rng.integers(15, 30, 3)
        tensor, _ = planted(
            shape, rank, rng.uniform(0.02, 0.5), seed, positive=seed % 2
        )
        found += (
            rank_sweep(tensor, range(1, 8), random_state=seed).suggested_rank == rank
        )
    assert found >= 9


@pytest.mark.parametrize(("noise", "ranks"), [(0, range(1, 6)), (0.1, range(1, 4))])
def test_exact_data_and_a_sweep_that_ends_at_the_truth(noise, ranks):
    assert (
        rank_sweep(planted(noise=noise)[0], ranks, random_state=0).suggested_rank
        == RANK
    )


def test_structured_leftovers_do_not_raise_the_suggestion():
    tensor = planted()[0] + 0.01 * planted(rank=8, seed=1)[0]
    assert rank_sweep(tensor, range(1, 8), random_state=0).suggested_rank == RANK


def test_collinear_real_data_is_not_reduced_to_its_mean():
    data = tl.datasets.load_kinetic()
    tensor, mask = data.tensor[:30], ~data.missing_values_position[:30]
    sweep = rank_sweep(tensor, [1, 2, 3], mask=mask, non_negative=True, random_state=0)
    assert sweep.core_consistency[2] < 90 and sweep.suggested_rank == 2


def test_the_mean_of_real_data_does_not_hide_later_components():
    tensor = tl.datasets.load_covid19_serology().tensor
    assert rank_sweep(tensor, range(1, 7), random_state=0).suggested_rank >= 2


def test_one_component_with_structured_leftovers_is_one():
    tensor = planted(rank=1)[0] + 0.01 * planted(rank=8, seed=1)[0]
    assert rank_sweep(tensor, range(1, 4), random_state=0).suggested_rank == 1


@pytest.mark.parametrize("n_iter_max", [1000, 150])
def test_ranks_beyond_an_exact_fit_are_not_chased(n_iter_max):
    tensor = np.zeros((30, 20, 25))
    tensor[:2, :3] = np.random.default_rng(2).random((2, 3, 25))
    options = {"non_negative": True, "n_iter_max": n_iter_max, "random_state": 0}
    assert rank_sweep(tensor, range(5, 9), **options).suggested_rank == 6


def test_a_faint_component_of_exact_data_counts():
    tensor = full(([1, 1e-3, 1e-6], planted()[1][1]))
    assert rank_sweep(tensor, range(2, 5), random_state=0).suggested_rank == 3


def test_masked_and_compressed_data():
    (tensor, _), mask = planted(noise=0.1), random_mask()
    sweep = rank_sweep(
        np.where(mask, tensor, np.nan),
        range(2, 6),
        mask=mask,
        n_starts=2,
        random_state=0,
    )
    assert sweep.suggested_rank == RANK
    filled = np.where(mask, tensor, full(sweep.models[RANK]))
    assert sweep.core_consistency[RANK] == pytest.approx(
        tlviz_consistency(sweep.models[RANK], filled)
    )
    small = compress(tensor, 5, random_state=0)
    assert rank_sweep(small, range(1, 6), random_state=0).suggested_rank == RANK


def test_the_data_is_compressed_once(monkeypatch):
    calls, original = [], strategies.compress_operand
    monkeypatch.setattr(
        strategies, "compress_operand", lambda *a: calls.append(a) or original(*a)
    )
    rank_sweep(planted(noise=0.1)[0], range(1, 5), random_state=0)
    assert len(calls) == 1


def test_similarity_ignores_order_sign_and_scale():
    first, other = planted()[1], planted(seed=1)[1]
    rows = [factor.T for factor in first[1]]
    assert similarity(rows, [-3 * f[::-1] for f in rows]) == pytest.approx(1)
    expected = tlviz.factor_tools.factor_match_score(
        first, other, consider_weights=False
    )
    assert similarity(rows, [f.T for f in other[1]]) == pytest.approx(expected)


def test_tlviz_accepts_our_models():
    tensor, truth = planted(noise=0.05)
    cp = randomized_parafac(tensor, RANK, random_state=0)
    assert (
        tlviz.factor_tools.factor_match_score(cp, truth, consider_weights=False) > 0.99
    )
    assert tlviz.model_evaluation.relative_sse(cp, tensor) == pytest.approx(
        cp.report.relative_error**2
    )
    assert len(tlviz.visualisation.components_plot(cp)[1]) == 3


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"ranks": []}, "ranks"),
        ({"ranks": 3}, "ranks"),
        ({"ranks": [0, 1]}, "ranks"),
        ({"n_starts": 0}, "n_starts"),
        ({"n_sample": 3}, "n_sample"),
        ({"init": planted()[1]}, "init"),
        ({"fixed_modes": [0]}, "fixed_modes"),
    ],
)
def test_bad_input(change, name):
    with pytest.raises((ValueError, TypeError), match=name):
        rank_sweep(planted()[0], **{"ranks": [2, 3]} | change)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("modes", [0, 3, (1, 2)])
def test_a_mode_of_length_1_leaves_the_core_consistency_as_it_is(modes, normalize):
    tensor = planted((9, 8, 7), 3, noise=0.3, seed=3)[0]
    options = {"normalize_factors": normalize, "tol": 1e-13, "random_state": 0}
    plain, longer = (
        rank_sweep(data, [2, 3], **options).core_consistency
        for data in (tensor, np.expand_dims(tensor, modes))
    )
    assert longer == pytest.approx(plain, abs=1e-3) and plain[3] < 99.99


def test_the_similarity_is_low_where_seeds_disagree():
    tensor, rank = tl.datasets.load_covid19_serology().tensor, 6
    fits = [randomized_parafac(tensor, rank, random_state=seed) for seed in range(6)]
    first, *others = ([factor.T for factor in cp.factors] for cp in fits)
    assert min(similarity(first, other) for other in others) < 0.9
    sweeps = [rank_sweep(tensor, [2, rank], random_state=seed) for seed in range(6)]
    assert np.median([sweep.similarity[rank] for sweep in sweeps]) < 0.95
    assert min(sweep.similarity[2] for sweep in sweeps) > 0.99


def test_the_models_of_a_large_tensor_are_as_good_as_direct_fits():
    tensor = tl.datasets.load_indian_pines().tensor[:110, :100].astype(float)
    direct = randomized_parafac(tensor, 8, random_state=0).report.relative_error
    assert rank_sweep(tensor, [8], random_state=0).errors[8] < 1.001 * direct
