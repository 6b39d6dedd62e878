"""The envelope of the peer WebSocket, against its golden vectors."""

import pytest
from wire_vectors import load, message

from common.node.link import messages
from common.node.link.messages import Message, MessageKind
from common.protocol.version import code_digest

VECTORS = load("link")


def test_every_kind_has_a_vector():
    assert {vector["means"]["kind"] for vector in VECTORS.values()} == set(MessageKind.__members__)


@pytest.mark.parametrize("name", [name for name in VECTORS if name != "hello"])
def test_a_message_is_written_and_read_as_stated(name):
    means, data = VECTORS[name]["means"], message(VECTORS[name]["bytes"])
    payload = messages.encode_notice(**means["notice"]) if "notice" in means else bytes.fromhex(means["payload"])
    stated = Message(MessageKind[means["kind"]], means["number"], means["batch_id"], payload)
    assert stated.encode() == data
    assert messages.decode(data) == stated
    if "notice" in means:
        assert messages.decode_notice(messages.decode(data).payload).model_dump() == means["notice"]


def test_the_hello_is_written_and_accepted_as_stated():
    data = message(VECTORS["hello"]["bytes"])[:-64] + code_digest().encode()
    assert messages.hello().encode() == data
    messages.check_hello(messages.decode(data), "Bob", "Alice")
