"""The rows of the ETSI pool, and how a secret is cut into them."""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

from common.node.site.settings import Role
from common.node.store.database import Row, Schema, Table
from common.node.store.pool.key_ids import LABEL_KEY_BYTES, tag_of

PIECE_BYTES = 960  # four rows to a page, so that taking a key rewrites little


class Twin(StrEnum):
    """What this site knows of a secret's copy at the other."""

    AWAITED = "awaited"
    ASSUMED = "assumed"  # from store format 1, which never asked: issuable, and asked about at the first chance
    HELD = "held"
    LOST = "lost"


class Secret(NamedTuple):
    number: int
    batch: str
    tag: int
    label_key: bytes
    twin: Twin
    redeemed_to: int = 0  # the end of the last key that the other site issued and this one handed out


class Range(NamedTuple):
    """Bytes of a secret's own half, from which this site can still issue keys."""

    secret: int
    start: int
    stop: int


class Span(NamedTuple):
    """Bytes `start` to `stop - 1` of a batch's secret."""

    batch: str
    start: int
    stop: int


class Loss(NamedTuple):
    """Bytes that damage has taken at this site. With no `batch`, it is not known which: the peer asks about all."""

    number: int
    batch: str
    start: int
    stop: int
    is_told: bool = False


SECRETS = Table("secrets", ("number INTEGER PRIMARY KEY", "batch UNIQUE", "tag", "label_key", "twin", "redeemed_to"))
STOCK = Table("stock", Range._fields, key="secret, start")
PIECES = Table("pieces", ("secret", "start", "bytes"))
LOSSES = Table("losses", ("number INTEGER PRIMARY KEY", *Loss._fields[1:]))
SCHEMA = Schema(
    (SECRETS, STOCK, PIECES, LOSSES),
    (
        "CREATE INDEX secrets_by_tag ON secrets (tag)",
        "CREATE INDEX secrets_by_twin ON secrets (twin)",
        "CREATE INDEX redeemed ON secrets (number) WHERE redeemed_to > 0",
        "CREATE UNIQUE INDEX pieces_by_place ON pieces (secret, start)",
    ),
    erases=True,
    journal_mode="DELETE",
)


def rows_of(number: int, batch: str, secret: bytes, role: Role) -> Iterator[tuple[Table, Row]]:
    """Alice issues keys from the first half of each secret and Bob from the second, so they never collide."""
    label_key, middle = secret[:LABEL_KEY_BYTES], (LABEL_KEY_BYTES + len(secret)) // 2
    yield SECRETS, Row.of(Secret(number, batch, tag_of(label_key), label_key, Twin.AWAITED))
    yield STOCK, Row.of(Range(number, *((LABEL_KEY_BYTES, middle) if role == "alice" else (middle, len(secret)))))
    for start in range(LABEL_KEY_BYTES, len(secret), PIECE_BYTES):
        yield PIECES, Row.of((number, start, secret[start : start + PIECE_BYTES]))
