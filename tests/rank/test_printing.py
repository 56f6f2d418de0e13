"""What a printed sweep says."""

import re
from dataclasses import replace

import pytest

from tensorly_rcp import rank_sweep
from tensorly_rcp._rank.suggestion import Evidence, suggest_rank
from tests.helpers import error, planted


def test_the_table_is_readable():
    tensor, _ = planted(noise=0.1)
    sweep = rank_sweep(tensor, [2, 3, 4], random_state=0)
    sweep = replace(sweep, core_consistency={2: 99.96, 3: -41.0, 4: -6.578e8})
    header, *rows, reason = str(sweep).splitlines()
    assert header.split()[:3] == ["rank", "explained", "error"]
    cells = [row.split() for row in rows]
    assert [row[1] for row in cells] == [
        f"{100 * (1 - error(tensor, cp) ** 2):.2f}%" for cp in sweep.models.values()
    ]
    assert [row[3] for row in cells] == ["100.0", "-41.0", "<-100"]
    assert reason.startswith("Rank 3 is suggested: ") and "noise" in reason


STEADY = [0.8, 0.64, 0.51]
OVERLAPPING = [0.1, 0.065, 0.042, 0.025, 0.016, 0.014, 0.013]
LOW = dict.fromkeys(range(2, 8), 80.0) | {1: 100.0}


@pytest.mark.parametrize(
    ("errors", "changes", "rank", "words"),
    [
        ([0.5, 1e-14, 1e-15], {}, 2, "exactly"),
        ([0.5], {}, 1, "no other"),
        ([0.5, 0.2, 0.19999], {}, 2, "noise"),
        (STEADY, {"held_out_errors": {1: 0.8, 2: 0.7, 3: 0.75}}, 2, "held-out"),
        ([0.8, 0.02, 0.018], {}, 2, "sharp elbow"),
        (STEADY, {"consistency": {1: 100, 2: 95, 3: 20}}, 2, "consistency drops"),
        ([0.8, 0.5, 0.45], {"consistency": {1: 100, 2: 5, 3: 5}}, 2, "first elbow"),
        # The falls sink below the noise with no elbow, long after the last sound rank.
        (
            [0.99, 0.985, 0.981, 0.9775],
            {"consistency": {1: 100, 2: 95, 3: 5, 4: 5}},
            2,
            "consistency drops",
        ),
        (STEADY, {}, 3, "try higher ranks"),
        (STEADY, {"consistency": {1: 100, 2: 5, 3: 5}}, 2, "none has"),
        # The mean makes no elbow, and components that halve the squared error count.
        (OVERLAPPING, {"consistency": LOW}, 5, "first elbow"),
        (OVERLAPPING[:3], {"consistency": LOW}, 3, "over half.*try higher"),
        ([0.9, 0.2, 0.12, 0.11], {"consistency": LOW}, 3, "over half.*unlike the next"),
        (STEADY, {"held_out_errors": dict(enumerate(STEADY, 1))}, 3, "still falls"),
    ],
)
def test_the_reason_names_the_rule_that_decided(errors, changes, rank, words):
    errors = dict(enumerate(errors, 1))
    evidence = Evidence(
        errors=errors,
        held_out_errors=None,
        converged=dict.fromkeys(errors, True),
        consistency=dict.fromkeys(errors, 100.0),
        shape=(50, 50, 50),
        observed=1.0,
        held_out=0.1,
        rounding=1e-14,
    )
    suggestion = suggest_rank(evidence._replace(**changes))
    assert suggestion.rank == rank and re.search(words, suggestion.reason)
    clear = words in ("exactly", "no other", "noise", "held-out", "sharp elbow")
    assert ("no clear rank" not in suggestion.reason) == clear
