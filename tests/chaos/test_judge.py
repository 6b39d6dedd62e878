"""The judge lets a leak fall only as `run` says."""

import pytest

from tests.chaos.batches import KINDS, Batch
from tests.chaos.judge import Judge

LOST = None


@pytest.mark.parametrize(
    ("leaks", "is_allowed"),
    [
        ([900, 0], False),
        ([0, 900, 0], False),
        ([900, LOST, 0], True),
        ([900, LOST, 0, 900, 0], True),
        ([900, LOST, 0, 900, 500], False),
    ],
)
def test_a_leak_may_fall_only_to_that_of_the_same_ids_other_life(leaks, is_allowed):
    judge, batch = Judge(), Batch("a", KINDS[0], seed=1, samples=30_000, round=0)
    judge.begin_round(is_gentle=False, may_forget=["alice"])
    for leak in leaks:
        if leak is LOST:
            judge.saw_no_batch("alice", batch)
        else:
            report = {"id": "a", "state": "failed", "error": None, "leaked_bits": 0, "discarded_leak_bits": leak}
            judge.saw_report("alice", batch, report, judge.least_leak("alice", batch))
    assert (not judge.violations) == is_allowed
