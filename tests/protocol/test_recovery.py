"""Repeats, restarts and a peer that breaks the rules."""

import base64
import struct

import numpy as np
import pytest
from ends import Link, gaussian_pair

from alice_service.protocol.end import published_levels
from bob_service.protocol.end import BobEnd
from common.model.errors import ProtocolError
from common.protocol.ending import Counts
from common.protocol.frames import Ask, Begin, Close, Want, encode_asks
from common.protocol.wire import Answer, Request, RequestKind
from common.schemes.multilevel import encode_step
from tests.services.leaks import leaked


class Cut(ConnectionError):
    pass


def stopped_at(kind, samples=30_000):
    """A link that was cut as Alice answered the first request of this kind."""

    def cut(request, reply):
        if Request.decode(request).kind == kind:
            raise Cut
        return reply

    link = Link(*gaussian_pair(3, samples))
    link.tamper = cut
    with pytest.raises(Cut):
        link.run()
    link.tamper = lambda request, reply: reply
    return link


def test_a_restart_after_every_reply_publishes_nothing_twice():
    link, seen, ledger = Link(*gaussian_pair(3, 2_400_000), profile="fast"), {}, [0]

    def cut_when_new(request, reply):
        address = Request.decode(request)[:3]
        if address not in seen:
            seen[address] = request, reply
            raise Cut
        assert seen[address] == (request, reply)
        return reply

    def note_leak():
        report = link.alice.report()
        ledger.append(report.leaked_bits + report.discarded_leak_bits)

    link.tamper = cut_when_new
    link.run_through_cuts(note_leak)
    assert len(ledger) > 10
    assert ledger == sorted(ledger)
    key = link.key()
    link.restart()
    assert np.array_equal(link.key(), key)
    assert link.bob.report().frames.verified == 2


def test_bob_shows_no_leak_that_a_restart_would_take_back():
    link, shortfalls = Link(*gaussian_pair(3, 30_000), eve_bits_per_sample=0.3), []
    journal, put = link.journals[1], link.journals[1].put

    def put_after_a_look(records):
        shown, rebuilt = (end.report().model_dump() for end in (link.bob, BobEnd(link.batches[1], journal)))
        shortfalls.append(leaked(shown) - leaked(rebuilt))
        put(records)

    journal.put = put_after_a_look
    assert link.run().state == "done" and len(shortfalls) > 10 and max(shortfalls) == 0


def test_a_frame_is_never_quantized_twice():
    link = stopped_at(RequestKind.BEGIN)
    link.restart()
    with pytest.raises(ProtocolError, match="differs"):
        link.alice.handle(Request(RequestKind.BEGIN, 0, 0, Begin(4, encode_step(0.05)).encode()).encode())
    with pytest.raises(ProtocolError, match="now"):
        link.alice.handle(Request(RequestKind.BEGIN, 0, 1, Begin(4, encode_step(0.05)).encode()).encode())


@pytest.mark.parametrize(
    "request_",
    [
        Request(RequestKind.ASK, 0, 5, encode_asks([Ask(Want.PLANE, 4)])),
        Request(RequestKind.ASK, 7, 0, encode_asks([Ask(Want.PLANE, 4)])),
        Request(RequestKind.ASK, 0, 1, encode_asks([Ask(Want.PLANE, 0)])),
        Request(RequestKind.ASK, 0, 1, encode_asks([Ask(Want.PLANE, 15)])),
        Request(RequestKind.ASK, 0, 1, encode_asks([Ask(Want.EXTENSION, 4, 1)])),
        Request(RequestKind.ASK, 0, 1, encode_asks([Ask(Want.SYNDROME, 4, 0xFFFFFF)])),
        Request(RequestKind.ASK, 0, 1, encode_asks([Ask(Want.PLANE_SUMS, 5, 2), Ask(Want.PLANE_SUMS, 5, 5000)])),
        Request(RequestKind.ASK, 0, 1, b""),
        Request(RequestKind.CLOSE, 0, 1, Close(True, float("nan"), []).encode()),
        Request(RequestKind.PAIRS, 0, 3, struct.pack("<I", 100)),
        Request(RequestKind.FINISH, 0, 3, b"{}"),
    ],
)
def test_a_bad_request_draws_nothing_and_harms_nothing(request_):
    link = stopped_at(RequestKind.BEGIN)
    before = link.alice.report().discarded_leak_bits
    with pytest.raises(ProtocolError):
        link.alice.handle(request_.encode())
    assert link.alice.report().discarded_leak_bits == before
    link.restart()
    assert len(link.key()) > 25_000


def test_random_bytes_are_only_ever_a_protocol_error():
    link, rng = stopped_at(RequestKind.BEGIN), np.random.default_rng(3)
    refused = 0
    for _ in range(2000):
        step = link.alice.accounts[0].steps
        message = bytes([rng.choice([1, 2, 3, 4, 6, 7, 9]), 0, 0, step]) + rng.bytes(rng.integers(9))
        try:
            link.alice.handle(message[: rng.integers(1, 20)])
        except ProtocolError:
            refused += 1
    assert refused > 1900


def test_a_greedy_peer_cannot_draw_past_the_cap():
    link = stopped_at(RequestKind.BEGIN)
    answers = [
        link.alice.handle(Request(RequestKind.ASK, 0, step, encode_asks([Ask(Want.PLANE, level)])).encode())[0]
        for step, level in enumerate((4, 5, 6), 1)
    ]
    assert answers == [Answer.GRANTED, Answer.REFUSED, Answer.REFUSED]


def test_counts_that_differ_give_no_key():
    link = stopped_at(RequestKind.CLOSE)
    counts = Counts.of(link.alice.report().model_copy(deep=True))
    counts.leak.syndromes -= 1
    link.alice.handle(Request(RequestKind.FINISH, 0, link.alice.steps, counts.model_dump_json().encode()).encode())
    link.restart()
    assert link.run().error.code == "counts_differ"


def test_an_impossible_entropy_is_refused():
    link = Link(*gaussian_pair(3, 30_000))
    link.tamper = lambda request, reply: reply[:4] + b"\xff" + reply[5:] if request[0] == RequestKind.CLOSE else reply
    with pytest.raises(ProtocolError, match="entropy"):
        link.run()
    assert link.bob.report().frames.verified == 0


def test_the_level_view_shows_what_was_sent():
    link = Link(*gaussian_pair(3, 30_000))
    key = link.key()
    view = published_levels(link.journals[0], 0)
    plane = np.unpackbits(np.frombuffer(base64.b64decode(view.levels[2].plane), np.uint8), bitorder="little")
    assert np.array_equal(plane[: len(key)], key >> 2 & 1)
    assert [level.method for level in view.levels[3:7]] == ["disclosed", "ldpc", "ldpc", "bch"]
    assert published_levels(link.journals[0], 1) is None
