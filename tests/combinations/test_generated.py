"""Generated calls. `python -m benchmarks.combinations` makes thousands more."""

import pytest

from tests.combinations import verdicts
from tests.combinations.calls import CHOICES, LIKELIHOODS, TOPICS, generate
from tests.combinations.verdicts import judge

SEEDS, BATCH = range(200), 25


@pytest.mark.parametrize("first", SEEDS[::BATCH])
def test_calls_are_right(first):
    batch = [judge(seed) for seed in range(first, first + BATCH)]
    assert not [verdict for verdict in batch if verdict.kind]
    # Warning of everything would be no way to pass.
    assert sum(verdict.excused for verdict in batch) <= 2


def test_calls_cover_the_options():
    calls = list(map(generate, SEEDS))
    assert {len(call.picks) for call in calls} == {2, 3, 4}
    assert {call.tensor.ndim for call in calls} == {2, 3, 4, 5}
    assert {topic for call in calls for topic in call.picks} == {*TOPICS, "denoise"}
    for topic in ("constraint", "mask", "loss", "container"):
        assert {call.picks.get(topic) for call in calls} > set(CHOICES[topic])


@pytest.mark.parametrize("loss", LIKELIHOODS)
@pytest.mark.parametrize("topic", ["constraint", "mask", "rank"])
def test_each_likelihood_with_constraints_masks_and_too_high_a_rank(topic, loss):
    def suits(picks):
        return picks.get("loss") == loss and picks.get(topic, "low") != "low"

    seeds = range(202 + 5 * LIKELIHOODS.index(loss), 9000, 20)
    verdict = judge(next(seed for seed in seeds if suits(generate(seed).picks)))
    assert not verdict.kind and not verdict.excused


@pytest.mark.parametrize(
    ("changes", "kind"),
    [({"l2_reg": 1e9}, "poor_fit"), ({"mask": None}, "crash")],
)
def test_the_oracles_notice_a_spoilt_call(monkeypatch, changes, kind):
    seed = next(s for s in SEEDS if generate(s).picks.keys() == {"mask", "init"})
    plain = verdicts.fit
    monkeypatch.setattr(
        verdicts, "fit", lambda call, **own: plain(call, **(own or changes))
    )
    assert judge(seed).kind == kind


@pytest.mark.parametrize("seed", [1282, 1797])
def test_surplus_components_of_counts_take_no_nonzero_entries(seed):
    assert not judge(seed).kind


@pytest.mark.parametrize("seed", [100003, 103540])
def test_a_diverging_trial_overflows_nothing(seed):
    assert not judge(seed).kind


@pytest.mark.parametrize("seed", [102814, 103549])
def test_a_penalty_makes_no_outliers_of_true_peaks(seed):
    assert not judge(seed).kind
