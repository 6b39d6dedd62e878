"""Alice gives the stated replies about a block, and its length and its secret are what the definitions give."""

import hashlib
import json

import pytest
import wire_reference as reference
from ends import KeepingJournal
from wire_vectors import load, message, private_bytes

from alice_service.protocol.block import AliceBlockEnd
from common.model.streams import Closing
from common.protocol.block import Block, Member
from common.schemes.scheme import Alphabet
from common.secret.part import Part

VECTOR = load("block")
MEMBERS, USED = VECTOR["members"], VECTOR["used"]
REQUESTS = [message(exchange["request"]) for exchange in VECTOR["exchanges"]]


def levels_of(batch):
    return hashlib.shake_128(batch.encode()).digest(MEMBERS[batch]["input_bytes"])


def member(batch):
    stated = MEMBERS[batch]
    part = Part(
        **stated,
        alphabet=Alphabet(stated["levels"], group=1, is_uniform=False),
        calibrations=(),
        statement_bytes=bytes.fromhex(stated.get("statements", "0000 0000")),
        planned_snr=1,
        measured_snr=1,
    )
    return Member(part, lambda start, stop: levels_of(batch)[start:stop])


@pytest.mark.parametrize("restarts", [False, True])
def test_alice_gives_the_stated_replies(restarts):
    block = Block("lab", 7, Closing(**VECTOR["closing"]), {batch: member(batch) for batch in MEMBERS})
    alice = AliceBlockEnd(block, KeepingJournal(), random=private_bytes)
    for request, exchange in zip(REQUESTS, VECTOR["exchanges"], strict=True):
        reply = alice.handle(request)
        assert reply.hex() == message(exchange["reply"], reply).hex(), exchange["request"]
        if restarts:
            alice = AliceBlockEnd(block, alice.journal, random=private_bytes)
            assert alice.handle(request) == reply
    ending = json.loads(reply[1:])
    assert {name: ending[name] for name in VECTOR["report"]} == VECTOR["report"]
    assert alice.secret().hex() == VECTOR["secret"]


def test_the_secret_is_one_hash_of_the_used_batches_in_the_rosters_order():
    batches, secret = VECTOR["closing"]["batches"], bytes.fromhex(VECTOR["secret"])
    length = reference.block_length(batches, batches - len(USED), True, [MEMBERS[batch] for batch in USED])
    seed = message(VECTOR["exchanges"][2]["reply"])[1:]
    hashed = reference.toeplitz(b"".join(map(levels_of, USED)), seed, length + 128)
    point, tag = REQUESTS[4][9:25], REQUESTS[4][25:]
    assert hashed[:-16] == secret and tag == reference.poly1305(point + hashed[-16:], secret)
