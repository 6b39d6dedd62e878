"""`cvrecon.reconcile`."""

import _thread
import asyncio
import doctest
import threading

import numpy as np
import pytest

import cvrecon
from cvrecon import _local
from cvrecon.cli.display import conclude
from cvrecon.simulation import simulate

ALICE, BOB = simulate(3, 60_000, seed=1)


def test_the_key_is_alices_data_at_the_kept_samples():
    alice, bob = ALICE.copy(), BOB.copy()
    result = cvrecon.reconcile(alice, bob)
    assert np.array_equal(result.alice_key, result.bob_key)
    assert not np.shares_memory(result.alice_key, result.bob_key)
    assert result.alice_key.dtype == np.int32 and result.kept.dtype == bool
    assert result.kept.shape == ALICE.shape
    assert result.kept.sum() == result.alice_key.size == result.report.reconciled_samples
    assert np.corrcoef(result.alice_key, ALICE[result.kept])[0, 1] > 0.99
    assert np.array_equal(alice, ALICE) and np.array_equal(bob, BOB)
    assert len(repr(result)) < 80  # no key symbol reaches a log this way


def test_it_takes_lists_and_runs_inside_an_event_loop():
    async def notebook_cell():
        return cvrecon.reconcile(ALICE.tolist(), BOB.tolist(), profile="fast", snr=3, workers=np.int64(1))

    result = asyncio.run(notebook_cell())
    assert result.report.profile == "fast"
    assert np.array_equal(result.alice_key, result.bob_key)


def test_the_docstring_example_runs():
    outcome = doctest.testmod(_local)
    assert outcome.attempted and not outcome.failed


def test_unrelated_data_raises_with_the_report():
    with pytest.raises(cvrecon.ReconciliationFailed) as failure:
        cvrecon.reconcile(ALICE, simulate(3, ALICE.size, seed=2)[1])
    assert failure.value.report.state == "failed"
    assert failure.value.code == failure.value.report.error.code


@pytest.mark.parametrize(
    ("bob", "options", "message"),
    [
        (BOB[:-1], {}, "alice has 60,000 samples and bob has 59,999"),
        (np.where(np.arange(BOB.size) == 123, np.nan, BOB), {}, "bob: .* index 123"),
        (BOB, {"profile": "quick"}, "profile.*balanced"),
        ("bob.npy", {}, "bob: is a path.*read_samples"),
        (BOB, {"exclude": BOB > 3}, "exclude: is a mask.*flatnonzero"),
        (BOB, {"snr": -1}, "snr"),
        (BOB, {"workers": 0}, "workers"),
        (BOB, {"workers": 1.5}, "workers"),
    ],
)
def test_bad_input_names_its_cause(bob, options, message):
    with pytest.raises(cvrecon.InputError, match=message):
        cvrecon.reconcile(ALICE, bob, **options)


def test_an_interrupt_cancels_the_work():
    cancelled = threading.Event()

    async def endless():
        try:
            _thread.interrupt_main()
            await asyncio.sleep(60)
        except asyncio.CancelledError:
            cancelled.set()
            raise

    with pytest.raises(KeyboardInterrupt):
        _local.run_on_workers(lambda _: endless(), 1)
    assert cancelled.wait(30)


def test_an_excluded_complex_entry_is_two_samples_out_of_the_key():
    entries = np.arange(0, ALICE.size // 2, 7)
    result = cvrecon.reconcile(ALICE.view(np.complex64), BOB.view(np.complex64), exclude=entries)
    assert not result.kept.reshape(-1, 2)[entries].any()
    assert result.report.discarded_samples == result.report.excluded_samples == 2 * entries.size
    with pytest.raises(cvrecon.InputError, match="two samples in alice and one in bob"):
        cvrecon.reconcile(ALICE.view(np.complex64), BOB, exclude=entries)


@pytest.mark.long
@pytest.mark.parametrize(
    ("snr", "terms", "frames"), [(15, {}, 2), (1, {}, 1), (15, {"eve_bits_per_sample": 1}, 1), (15, {"workers": 1}, 1)]
)
def test_a_short_batch_is_shared_among_the_workers_where_that_costs_little(snr, terms, frames):
    report = cvrecon.reconcile(*simulate(snr, 500_000, seed=2), **{"profile": "fast", "workers": 4} | terms).report
    assert report.frames.verified == report.frames.total == frames


def test_the_summary_does_not_blame_the_reconciler_for_exclusions(capsys):
    excluded = np.random.default_rng(5).permutation(ALICE.size)[: ALICE.size // 2]
    report = cvrecon.reconcile(ALICE, BOB, exclude=excluded).report
    conclude(report, as_json=False)
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines() if line)
    gained, offered = report.entropy_bits - report.leaked_bits, report.mutual_information * ALICE.size / 2
    assert lines["efficiency"].startswith(f"{gained / offered:.2%} over the samples not excluded")
    assert report.efficiency < 0.5 and gained / offered > 0.75
    assert f"{len(excluded):,} excluded" in lines["samples"] and lines["samples"].endswith(" 0 discarded")
