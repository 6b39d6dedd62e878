"""What this site's pool knows of the other's, and has to tell it."""

from collections.abc import Iterable, Sequence

from common.node.store.database import Database, Row
from common.node.store.pool.rows import PoolRows
from common.node.store.pool.tables import (
    LOSSES,
    SECRETS,
    Loss,
    Secret,
    Span,
    Twin,
)


class Twins:
    """Thread-safe and blocking."""

    def __init__(self, database: Database) -> None:
        self.database, self._rows = database, PoolRows(database)

    def unconfirmed(self, limit: int) -> list[Secret]:
        """Those of which the other site has not said that it holds them."""
        condition = "twin IN (?, ?) ORDER BY number LIMIT ?"
        return self._rows.repairing(lambda: self._rows.secrets(condition, Twin.AWAITED, Twin.ASSUMED, limit))

    def confirm(self, secrets: Iterable[tuple[str, int]]) -> list[str]:
        """The other site holds these, each named by batch and tag. Returns the batches that this one holds too."""

        def change() -> list[str]:
            found = [each for name in names for each in self._rows.secrets("batch = ? AND tag = ?", *name)]
            for secret in found:
                if secret.twin in (Twin.AWAITED, Twin.ASSUMED):
                    self.database.replace(SECRETS, Row.of(secret._replace(twin=Twin.HELD)))
            return [secret.batch for secret in found if secret.twin != Twin.LOST]

        names = list(secrets)
        return self._rows.repairing(change)

    def purge(self, batches: Sequence[str]) -> None:
        """The other site lacks these secrets, and will never get them."""

        def change() -> None:
            for secret in [each for batch in batches for each in self._rows.secrets("batch = ?", batch)]:
                self._rows.drop_bytes(secret.number)
                self.database.replace(SECRETS, Row.of(secret._replace(twin=Twin.LOST)))

        self._rows.repairing(change)

    def doubt_all(self) -> None:
        """Issue nothing until the other site has said again that it holds it."""

        def change() -> None:
            condition = "twin IN (?, ?) AND EXISTS (SELECT * FROM pieces WHERE secret = number)"
            for secret in self._rows.secrets(condition, Twin.HELD, Twin.ASSUMED):
                self.database.replace(SECRETS, Row.of(secret._replace(twin=Twin.AWAITED)))

        self._rows.repairing(change)

    def untold_losses(self) -> list[Loss]:
        rows = self.database.select(LOSSES)
        losses = (Loss(*row.values) if row.is_intact else Loss(row.values[0], "", 0, 0) for row in rows)
        return [loss for loss in losses if not loss.is_told]

    def mark_told(self, losses: Iterable[Loss]) -> None:
        with self.database.transaction():
            for loss in losses:
                self.database.replace(LOSSES, Row.of(loss._replace(is_told=True)))

    def discard(self, span: Span) -> None:
        """Bytes that the other site has lost."""
        if not span.batch:
            return self.doubt_all()
        self._rows.repairing(
            lambda: [self._rows.cut(each.number, *span[1:]) for each in self._rows.secrets("batch = ?", span.batch)]
        )

    def last_redeemed(self, limit: int) -> list[Span]:
        """Of the newest secrets with such keys, the last byte that the other site is known to have issued."""
        secrets = self._rows.repairing(
            lambda: self._rows.secrets("redeemed_to > 0 ORDER BY number DESC LIMIT ?", limit)
        )
        return [Span(secret.batch, secret.redeemed_to - 1, secret.redeemed_to) for secret in secrets]

    def could_issue(self, span: Span) -> bool:
        condition = "secret IN (SELECT number FROM secrets WHERE batch = ?) AND start < ? AND stop > ?"
        return bool(self._rows.repairing(lambda: self._rows.ranges(condition, span.batch, span.stop, span.start)))
