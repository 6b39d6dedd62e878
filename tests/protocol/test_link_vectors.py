"""The envelope of the peer WebSocket, against its golden vectors."""

from typing import get_args

import pytest
from wire_vectors import load, message

from common.node.link import messages
from common.node.link.messages import Message, MessageKind
from common.node.link.notes import Remark, decode_remark
from common.protocol.version import code_digest

VECTORS = load("link")
REMARKS = {name: vector["means"]["remark"] for name, vector in VECTORS.items() if "remark" in vector["means"]}


def test_every_kind_has_a_vector():
    assert {vector["means"]["kind"] for vector in VECTORS.values()} == set(MessageKind.__members__)
    kinds = {model.model_fields["kind"].default for model in get_args(Remark)}
    assert {remark["kind"] for remark in REMARKS.values()} == kinds


@pytest.mark.parametrize("name", [name for name in VECTORS if name not in ("hello", *REMARKS)])
def test_a_message_is_written_and_read_as_stated(name):
    means, data = VECTORS[name]["means"], message(VECTORS[name]["bytes"])
    payload = messages.encode_notice(**means["notice"]) if "notice" in means else bytes.fromhex(means["payload"])
    stated = Message(MessageKind[means["kind"]], means["number"], means["batch_id"], payload)
    assert stated.encode() == data
    assert messages.decode(data) == stated
    if "notice" in means:
        assert messages.decode_notice(messages.decode(data).payload).model_dump() == means["notice"]


@pytest.mark.parametrize("name", REMARKS)
def test_a_note_is_written_and_read_as_stated(name):
    data = message(VECTORS[name]["bytes"])
    remark = decode_remark(messages.decode(data).payload)
    assert remark.model_dump(mode="json", exclude_none=True) == REMARKS[name]  # TOML has no null
    assert Message(MessageKind.NOTE, payload=remark.model_dump_json().encode()).encode() == data


def test_the_hello_is_written_and_accepted_as_stated():
    data = message(VECTORS["hello"]["bytes"])[:-64] + code_digest().encode()
    assert messages.hello().encode() == data
    messages.check_hello(messages.decode(data), "Bob", "Alice")
