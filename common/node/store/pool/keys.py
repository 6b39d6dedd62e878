"""The secrets that wait for a site's application. Each byte is handed out once, and erased in the same commit."""

import hmac
from collections.abc import Sequence
from itertools import groupby
from uuid import UUID

from common.model.errors import CvreconError
from common.node.site.settings import Role
from common.node.store.checksums import StateDamaged
from common.node.store.database import Database, Row
from common.node.store.pool.key_ids import LABEL_KEY_BYTES, key_id, place_of
from common.node.store.pool.rows import Damaged, PoolRows
from common.node.store.pool.tables import (
    LOSSES,
    SECRETS,
    STOCK,
    Twin,
    rows_of,
)

_ISSUABLE = f"(SELECT twin FROM secrets WHERE number = secret) IN ('{Twin.HELD}', '{Twin.ASSUMED}')"

Key = tuple[UUID, bytes]


class PoolExhausted(CvreconError):
    code = "pool_exhausted"


class KeyNotFound(CvreconError):
    code = "key_not_found"


class SecretNotFound(KeyNotFound):
    """No secret in the pool has the key, so one that is on its way might."""


class KeyPool:
    """Thread-safe and blocking. A secret gives keys once the other site is known to hold it too."""

    def __init__(self, database: Database, role: Role) -> None:
        self.database, self._rows, self._role = database, PoolRows(database), role

    def add(self, batch: str, secret: bytes) -> None:
        """Take in a batch's secret. A batch that was added before is ignored, even if its keys are gone."""
        with self.database.transaction():
            if len(secret) > LABEL_KEY_BYTES and not self.database.select(SECRETS, "batch = ?", batch):
                rows = rows_of(self._rows.next_number("secrets"), batch, secret, self._role)
                for table, its_rows in groupby(rows, lambda each: each[0]):
                    self.database.insert(table, (row for _, row in its_rows))

    def count(self, size: int) -> int:
        """How many keys of `size` bytes this site can issue."""
        return int(self.database.query(f"SELECT total((stop - start) / ?) FROM stock WHERE {_ISSUABLE}", size)[0][0])

    def issue(self, number: int, size: int) -> list[Key]:
        """New keys of `size` bytes, oldest first: all of them or none."""

        def take_keys() -> list[Key]:
            keys: list[Key] = []
            while len(keys) < number:
                ranges = self._rows.ranges(f"stop - start >= ? AND {_ISSUABLE} ORDER BY secret, start LIMIT 1", size)
                if not ranges:
                    raise PoolExhausted(f"the pool holds {len(keys)} keys of {8 * size} bits, not {number}")
                secret, (_, start, stop) = self._rows.numbered(ranges[0].secret), ranges[0]
                stop = start + size * min((stop - start) // size, number - len(keys))
                if len(taken := self._rows.cut(secret.number, start, stop)) != stop - start:
                    raise Damaged(secret.number, (start, stop))
                places = range(0, len(taken), size)
                keys += [(key_id(secret.label_key, start + at, size), taken[at : at + size]) for at in places]
            return keys

        return self._rows.repairing(take_keys)

    def redeem(self, identifiers: Sequence[UUID]) -> list[Key]:
        """The keys that the other site issued under these IDs: all of them or none."""
        repairs = self._rows.next_number("losses")
        try:
            return self._rows.repairing(lambda: [(identifier, self._redeem(identifier)) for identifier in identifiers])
        except SecretNotFound:
            if self._rows.next_number("losses") > repairs:
                raise self._loss() from None
            raise

    def _redeem(self, identifier: UUID) -> bytes:
        place = place_of(identifier)
        start, stop = place.start, place.start + place.size
        for secret in self._rows.secrets("tag = ?", place.tag):
            if hmac.compare_digest(key_id(secret.label_key, start, place.size).bytes, identifier.bytes):
                if self.database.select(STOCK, "secret = ? AND start < ? AND stop > ?", secret.number, stop, start):
                    raise KeyNotFound("this site has yet to issue this key")
                if len(key := self._rows.cut(secret.number, start, stop)) == place.size:
                    if stop > secret.redeemed_to:
                        self.database.replace(SECRETS, Row.of(secret._replace(redeemed_to=stop)))
                    return key
                if self.database.select(LOSSES, "batch = ? AND start < ? AND stop > ?", secret.batch, stop, start):
                    raise self._loss()
                raise KeyNotFound("this key was handed out before, or the other site has lost its secret")
        raise SecretNotFound("no secret in the pool has this key ID")

    def _loss(self) -> StateDamaged:
        return StateDamaged(self.database.path, "was damaged where a key lay", "ask the other site for a new key")
