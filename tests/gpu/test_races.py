"""Loops run a kernel's threads one by one, and so hide its races. Here every access to memory is watched instead."""

import numpy as np
import pytest

from common.coding.gpu import decoder
from common.kernels.gpu.card import Card
from common.kernels.gpu.driver import Driver
from common.kernels.gpu.workers import CardWorkers, using
from common.node.device import PROGRAMS
from tests.gpu.host.cupy import cuda
from tests.gpu.test_card_decoder import mixed_planes
from tests.secret.hashing import Job

pytestmark = pytest.mark.slow


@pytest.fixture
def watched(host):
    """`host` fails the test on any finding. With three processors, no power of two leads back to the same thread."""
    host.checks_accesses, host.processors = True, 3
    card = Card(Driver(cuda), PROGRAMS)
    yield card
    card.close()


def test_the_decoder_has_no_race_stray_access_or_undefined_operation(watched):
    planes = [mixed_planes()[index] for index in (0, 2, 6, 7, 8)]
    with CardWorkers(2, "test", watched) as pool:
        traces = list(pool.map(lambda plane: plane.trace(decoder.CardDecoder(watched, *plane.given)), planes))
    assert all(trace == plane.expected() for trace, plane in zip(traces, planes, strict=True))


@pytest.mark.parametrize("input_bits", [1, *((1 << bits) - 1029 for bits in range(11, 18))])
def test_nor_has_the_hash(watched, host, input_bits):
    job = Job(input_bits, min(input_bits, 515))
    with using(watched):
        assert job.hash() == job.by_definition()
    assert host.launches and not watched.fault


def test_rows_that_share_a_column_are_seen_to_race(watched, host, monkeypatch):
    monkeypatch.setattr(decoder, "wave_of_rows", lambda row_start, *_: np.zeros(len(row_start) - 1, np.int32))
    plane = mixed_planes()[6]
    plane.trace(decoder.CardDecoder(watched, *plane.given))
    assert set(host.misuses) == {"a race in tick"}
    host.misuses.clear()


@pytest.mark.parametrize(("offset", "finding"), [(4, "a misaligned access"), (128, "an access outside")])
def test_a_bad_address_is_seen(watched, host, offset, finding):
    with watched.lane() as lane:
        buffer = lane.allocate(128)
        lane.launch(PROGRAMS[1], "add_runs", 1, buffer.address, buffer.address + offset, 1, 1, 0)
    assert host.misuses.pop().startswith(finding)
