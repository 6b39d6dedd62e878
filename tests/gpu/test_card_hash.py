"""The hash on a card, against its definition."""

import itertools

import pytest

from common.kernels.gpu.workers import using
from common.secret import toeplitz
from common.secret.gpu import spot_check
from common.secret.gpu.convolution import CardConvolver
from tests.secret.hashing import Job


@pytest.fixture
def no_cpu(monkeypatch):
    monkeypatch.setattr(toeplitz, "Convolver", None)


@pytest.mark.parametrize(
    ("input_bits", "output_bits", "max_length"),
    [(1, 1, 1 << 10), (77, 13, 1 << 10), (3001, 1999, 1 << 10), (9000, 701, 1 << 11), (20_003, 4097, 1 << 13)]
    + [((1 << bits) - 1029, 515, 1 << 30) for bits in (12, 14, 15, 16, 17, 18, 19)],
)
def test_the_card_gives_the_hash_of_the_definition(card, no_cpu, monkeypatch, input_bits, output_bits, max_length):
    monkeypatch.setattr(toeplitz, "READ_BITS", 1 << 14)
    monkeypatch.setattr(spot_check, "_WINDOW_BITS", 3 << 10)
    job = Job(input_bits, output_bits)
    with using(card):
        assert job.hash(max_length=max_length) == job.by_definition()


@pytest.mark.parametrize("good_waits", [0, 2, 7, 12, 20, 33, 47])
def test_a_fault_in_any_tile_leaves_the_hash_right(host, host_card, good_waits):
    job, waits = Job(3001, 1300), itertools.count()

    def fail_once():
        if next(waits) == good_waits:
            raise RuntimeError("cudaErrorECCUncorrectable")

    host.before_wait = fail_once
    with using(host_card):
        assert job.hash(max_length=1 << 11) == job.by_definition()
    assert host_card.fault


@pytest.mark.parametrize("skipped", ["_multiply", "_transform", "_divide"])
def test_a_card_that_errs_only_in_long_hashes_is_caught_by_the_cpu(host_card, monkeypatch, skipped):
    monkeypatch.setattr(CardConvolver, skipped, lambda *_, **__: None)
    job = Job(200_000, 30_001)
    with using(host_card):
        hashed = job.hash()
    assert hashed == job.hash() and "hash differs" in host_card.fault


def test_a_hash_that_does_not_fit_runs_on_the_cpu(host, host_card):
    job, host.memory_limit = Job(3001, 1300), 1000
    with using(host_card):
        assert job.hash() == job.by_definition()
    assert not host_card.fault and not host.launches


def test_a_failed_read_is_no_fault_of_the_card_and_leaves_nothing_on_it(host, host_card):
    job = Job(9000, 701)

    def interrupted(start, stop):
        if start:
            raise InterruptedError
        return job.data(start, stop)

    with using(host_card), pytest.raises(InterruptedError):
        toeplitz.hash_stored(interrupted, 9000, job.seed, 701, max_length=1 << 11)
    assert host.launches and not host_card.fault and not host.card
