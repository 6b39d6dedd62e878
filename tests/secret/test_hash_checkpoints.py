import signal
from itertools import pairwise
from types import SimpleNamespace

import pytest

from common.kernels.cores import Workers
from common.secret import checkpoints, toeplitz
from common.secret.tiling import cheapest_tiling
from tests.secret.hashing import Database, Job, run_python

SIZES = 5003, 1501
EVERY_TILE = {"max_length": 1024, "checkpoint_seconds": 0}
TILES = cheapest_tiling(*SIZES, 1024).tiles


class Store:
    """Remembers what a kill after each `put` would have left."""

    def __init__(self, records=()):
        self.records, self.history = dict(records), []

    def get(self, name):
        return self.records.get(name)

    def put(self, records):
        self.records |= records
        self.history.append(dict(self.records))


@pytest.fixture
def history(monkeypatch):
    monkeypatch.setattr(checkpoints, "PIECE_BYTES", 50)  # so that bands and pieces end in different places
    store = Store()
    assert Job(*SIZES).hash(store, **EVERY_TILE) == Job(*SIZES).by_definition()
    assert len(store.history) == TILES - 1
    assert all(name.startswith("hash/") for name in store.records)
    return store.history


def test_resumes_after_any_tile_and_repeats_none(history):
    for done, records in enumerate(history, 1):
        job, store = Job(*SIZES), Store(records)
        assert job.hash(store, **EVERY_TILE) == job.by_definition()
        assert store.history == history[done:]


@pytest.mark.parametrize("damage", [lambda value: None, lambda value: value[:-1], lambda value: b"\x07" + value[1:]])
def test_starts_again_if_any_record_is_damaged(history, damage):
    records = history[-2]
    for name, value in records.items():
        job, store = Job(*SIZES), Store(records | {name: damage(value)})
        assert job.hash(store, **EVERY_TILE) == job.by_definition()
        assert len(store.history) == TILES - 1


def test_is_not_misled_by_a_count_and_an_output_from_different_saves(history):
    """As a store without transactions would leave them. To go on would absorb a tile twice, or never."""
    for earlier, later in pairwise(history):
        for output, count in (earlier, later), (later, earlier):
            job, store = Job(*SIZES), Store(output | {"hash/progress": count["hash/progress"]})
            assert job.hash(store, **EVERY_TILE) == job.by_definition()


@pytest.mark.parametrize("changed", ["seed", "data", "input_bits", "output_bits", "max_length"])
def test_ignores_the_checkpoint_of_another_job(history, changed):
    job = Job(SIZES[0] - (changed == "input_bits"), SIZES[1] - (changed == "output_bits"))
    job.data, job.seed = Job(*SIZES).data, Job(*SIZES).seed
    if changed in ("seed", "data"):
        getattr(job, changed).content = getattr(job, changed).content[::-1]
    max_length = 2048 if changed == "max_length" else 1024
    assert job.hash(Store(history[2]), max_length=max_length) == job.by_definition()


def test_a_short_job_writes_nothing():
    store = Store()
    Job(*SIZES).hash(store, max_length=1024)
    assert not store.history


@pytest.mark.parametrize("put_seconds", [0.1, 5])
def test_saving_takes_a_small_share_of_the_time_and_each_save_can_be_resumed(monkeypatch, put_seconds):
    monkeypatch.setattr(checkpoints, "PIECE_BYTES", 50)
    job, store = Job(9000, 8000), Store()
    # Each read takes a second, so that several bands pass between two saves.
    clock = SimpleNamespace(monotonic=lambda: len(job.data.reads) + put_seconds * len(store.history))
    monkeypatch.setattr(toeplitz, "time", clock)
    hashed = job.hash(store, max_length=1024)
    assert hashed == job.by_definition()
    assert 0 < len(store.history) * max(put_seconds, 1) < 0.02 * clock.monotonic() + put_seconds
    for records in store.history:
        again = Job(9000, 8000)
        assert again.hash(Store(records), max_length=1024) == hashed
        assert len(again.data.reads) <= len(job.data.reads) - 59


@pytest.mark.long
def test_resumes_after_a_kill_under_the_portable_kernels(tmp_path, checkout_environment):
    path = tmp_path / "state.sqlite"
    program = f"""
        import os, signal
        from tests.secret.hashing import Database, Job
        job = Job{SIZES}
        read = job.data
        job.data = lambda *span: os.kill(os.getpid(), signal.SIGKILL) if len(read.reads) > 14 else read(*span)
        job.hash(Database({str(path)!r}), **{EVERY_TILE})
    """
    finished = run_python(program, checkout_environment | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""})
    assert finished.returncode == -signal.SIGKILL, finished.stderr
    job = Job(*SIZES)
    assert job.hash(Database(path), max_length=1024) == job.by_definition()
    assert len(job.data.reads) == 1 + TILES - 14  # the first read names the job


@pytest.mark.parametrize("seconds", [0, 1e-3, 60])
def test_workers_that_share_the_tiles_give_the_same_hash_from_every_checkpoint(seconds):
    job, store = Job(40_003, 1501), Store()
    with Workers(3, "test") as pool:
        hashed = pool.submit(job.hash, store, max_length=1024, checkpoint_seconds=seconds).result()
    assert hashed == job.by_definition() and bool(store.history) == (seconds < 1)
    for records in store.history[:: len(store.history) // 8 + 1]:
        assert job.hash(Store(records), max_length=1024) == hashed
