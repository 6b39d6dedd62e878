"""Alice gives the stated replies to the requests about phase, lags and bases."""

import json

import numpy as np
import pytest
from ends import KeepingJournal
from test_conversation_vectors import CENTRE, SCALE, standardised
from wire_vectors import load, message, private_bytes

from alice_service.protocol.end import AliceEnd
from common.model.batch import Batch

VECTORS = load("alignment")


@pytest.mark.parametrize("name", VECTORS)
def test_alice_gives_the_stated_replies(name):
    vector, journal = VECTORS[name], KeepingJournal()
    journal.put({"source": json.dumps([[CENTRE] * 2, [SCALE] * 2, [0, 0]]).encode()})
    alice = AliceEnd(
        Batch(name, CENTRE + SCALE * np.array(standardised(vector["samples"]))), journal, random=private_bytes
    )
    for exchange in vector["exchanges"]:
        reply = alice.handle(message(exchange["request"]))
        assert reply.hex() == message(exchange["reply"], reply).hex(), exchange["request"]
    assert alice.report().model_dump(include=set(vector["report"])) == vector["report"]
