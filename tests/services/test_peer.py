"""A peer that breaks the rules gets an error, and nothing more."""

import contextlib
import random
import ssl
import struct

import pytest
from websockets.exceptions import ConnectionClosed

from common.node.link import messages
from common.node.link.messages import Message, MessageKind
from common.protocol.frames import Ask, Want, encode_asks
from common.protocol.version import PROTOCOL_VERSION, code_digest
from common.protocol.wire import Answer, Request, RequestKind, split_reply
from tests.services.harness import new_id
from tests.services.leaks import leaked
from tests.services.scripted_bob import ScriptedBob, notice


def hello(link=messages.LINK_VERSION, protocol=PROTOCOL_VERSION, digest=None):
    """Built from the documented layout."""
    return b"\x01\0\0\0\0\0cvrecon" + struct.pack(">HH", link, protocol) + (digest or code_digest()).encode()


def test_the_documented_hello_is_answered_in_kind(pair):
    greeting = hello()  # may compile, for longer than Alice would wait
    with ScriptedBob(pair, greet=False) as bob:
        assert bob.exchange(greeting).encode() == greeting


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"link": 99}, "version_mismatch", "Bob has link version 99"),
        ({"protocol": 99}, "version_mismatch", f"Bob has protocol version 99 and Alice has {PROTOCOL_VERSION}"),
        ({"digest": "abc"}, "code_mismatch", "Bob has code digest 'abc'"),
    ],
)
def test_a_mismatch_is_named(pair, change, code, words):
    with ScriptedBob(pair, greet=False) as bob:
        refusal = notice(bob.exchange(hello(**change)))
    assert refusal["code"] == code and words in refusal["message"]


MALFORMED = {
    "empty": b"",
    "text": "hello",
    "unknown kind": b"\x63\0\0\0\1\0",
    "id past the end": b"\x03\0\0\0\1\x09abc",
    "bad id": Message(MessageKind.ASK, 1, "../a").encode(),
    "no number": Message(MessageKind.ASK, 0, "a").encode(),
    "a reply": Message(MessageKind.REPLY, 1).encode(),
}


@pytest.mark.parametrize("greet", [False, True])
@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_message_closes_the_link(pair, case, greet):
    with ScriptedBob(pair, greet) as bob:
        assert notice(bob.exchange(MALFORMED[case]))["code"] == "protocol_error"
        with pytest.raises(ConnectionClosed, match="1008"):
            bob.socket.recv(10)


def test_an_oversized_message_is_refused_by_its_header(pair):
    with ScriptedBob(pair) as bob:
        with contextlib.suppress(ssl.SSLError):  # her close can overtake the end of this call
            bob.socket.socket.sendall(b"\x82\xff" + struct.pack(">Q", messages.MAX_WIRE_BYTES + 1) + bytes(4))
        with pytest.raises(ConnectionClosed, match="1009"):
            bob.socket.recv(10)


@pytest.fixture
def begun(pair, fresh_samples):
    """A batch that only Alice holds, with its first frame just begun by a scripted Bob."""
    batch_id, (alice_samples, bob_samples) = new_id(), fresh_samples()
    pair.alice.put(batch_id, alice_samples)
    with ScriptedBob(pair) as bob:
        _, transcript = bob.reconcile(batch_id, bob_samples, stop=lambda request: request.kind == RequestKind.ASK)
        yield bob, batch_id, transcript
    pair.alice.delete(batch_id)


def test_repeated_changed_and_early_requests_draw_nothing_new(pair, begun):
    bob, batch_id, transcript = begun
    before, generator = leaked(pair.alice.report(batch_id)), random.Random(1)
    for message, reply in transcript:
        request = Request.decode(message)
        assert bob.request(batch_id, message).payload == reply
        for wrong in (request._replace(step=request.step + 100), request._replace(body=request.body + b"\1")):
            assert notice(bob.request(batch_id, wrong.encode()))["code"] == "protocol_error"
    for size in range(40):
        assert notice(bob.request(batch_id, b"\x07" + generator.randbytes(size)))["code"] == "protocol_error"
    assert notice(bob.request("unknown", transcript[0][0]))["code"] == "batch_not_found"
    assert notice(bob.request(batch_id, b"{", MessageKind.ABANDON))["code"] == "protocol_error"
    report = pair.alice.report(batch_id)
    assert (report["state"], leaked(report)) == ("running", before)


def test_more_requests_than_alice_works_on_are_all_answered(begun):
    bob, batch_id, transcript = begun
    (message, reply), numbers = transcript[0], range(1000, 1200)
    for number in numbers:
        bob.socket.send(Message(MessageKind.ASK, number, batch_id, message).encode())
    answers = [messages.decode(bob.socket.recv(60)) for _ in numbers]
    assert {answer.number: answer.payload for answer in answers} == dict.fromkeys(numbers, reply)


def test_a_greedy_peer_stops_at_alices_cap(pair, begun):
    bob, batch_id, _ = begun
    view = pair.alice.client(pair.peer_token).get(f"/v1/batches/{batch_id}/frames/0/levels").json()
    hidden = [level["level"] for level in view["levels"] if level["plane"] is None]
    answers = []
    for step, level in enumerate(hidden, start=1):
        request = Request(RequestKind.ASK, 0, step, encode_asks([Ask(Want.PLANE, level)]))
        answers.append(split_reply(bob.request(batch_id, request.encode()).payload)[0])
    assert answers[-1] == Answer.REFUSED
    assert leaked(pair.alice.report(batch_id)) < (len(view["levels"]) - 0.5) * view["samples"]
