"""Key IDs that say where a key lies in the pool, so that the other site finds it without asking."""

import hmac
from dataclasses import dataclass
from uuid import UUID

LABEL_KEY_BYTES = 16


@dataclass(frozen=True)
class Place:
    """Bytes `start` to `start + size - 1` of the secret with this tag."""

    tag: int
    start: int
    size: int


def tag_of(label_key: bytes) -> int:
    return int.from_bytes(hmac.digest(label_key, b"tag", "sha256")[:3])


def key_id(label_key: bytes, start: int, size: int) -> UUID:
    """The place, then 50 check bits: an ID that was mistyped or made up names no key."""
    place = tag_of(label_key).to_bytes(3) + (start << 16 | size).to_bytes(6)
    check = hmac.digest(label_key, place, "sha256")
    # Bytes 6 and 8 hold the UUID's version and variant.
    return UUID(bytes=place[:6] + check[:1] + place[6:7] + check[1:2] + place[7:] + check[2:7], version=4)


def place_of(identifier: UUID) -> Place:
    raw = identifier.bytes
    span = int.from_bytes(raw[3:6] + raw[7:8] + raw[9:11])
    return Place(int.from_bytes(raw[:3]), span >> 16, span & 0xFFFF)
