"""Checked access to the pool's rows. What is found damaged is cut out, and the rest stays in use."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from common.node.logs import log
from common.node.store.database import Database, Row
from common.node.store.pool.tables import (
    LOSSES,
    PIECE_BYTES,
    PIECES,
    SECRETS,
    STOCK,
    Loss,
    Range,
    Secret,
    Span,
)

_MOST_REPAIRS = 1000  # in one request; past that, the file as a whole counts as damaged

T = TypeVar("T")


class Damaged(Exception):
    """A secret's rows fail their checksums: those of some bytes, or without `where` its own."""

    def __init__(self, secret: Any, where: tuple[int, int] | None = None) -> None:
        self.secret, self.where = secret, where


class PoolRows:
    def __init__(self, database: Database) -> None:
        self.database = database

    def cut_out_damage(self) -> int:
        """Without waiting for a request to meet it. Returns the number of damaged rows."""
        damaged = [
            Damaged(row.values[0], _reach(row) if table is PIECES else None)
            for table in (SECRETS, STOCK, PIECES)
            for row in self.database.scan(table)
            if not row.is_intact
        ]
        for damage in damaged:
            self._repair(damage)
        for row in self.database.select(LOSSES):
            if not row.is_intact:
                self.database.replace(LOSSES, Row.of(Loss(row.values[0], "", 0, 0)))
        return len(damaged)

    def repairing(self, work: Callable[[], T]) -> T:
        """In one transaction, which starts again once any damage that it meets has been cut out."""
        for _ in range(_MOST_REPAIRS):
            try:
                with self.database.transaction():
                    return work()
            except Damaged as damage:
                self._repair(damage)
        raise self.database.condemn("is damaged in many places")

    def _repair(self, damage: Damaged) -> None:
        number, span = damage.secret, Span("", 0, 0)
        with self.database.transaction():
            try:
                if damage.where is None:
                    raise damage
                span = Span(self.numbered(number).batch, *damage.where)
                for row in self._pieces(number, *damage.where):
                    if not row.is_intact:
                        self.database.delete(PIECES, "secret = ? AND start = ?", *row.values[:2])
                self.cut(number, *damage.where)
            except Damaged:
                span = Span("", 0, 0)
                self.drop_bytes(number)
                self.database.delete(SECRETS, "number = ?", number)
            self.database.insert(LOSSES, [Row.of(Loss(self.next_number("losses"), *span))])
        message = f"{self.database.path} is damaged: keys that fail their checksum are dropped at both sites"
        log("state_damaged", logging.ERROR, message=message, id=span.batch or None)

    def cut(self, secret: int, start: int, stop: int) -> bytes:
        """Take a range out of the stock and the pieces. Returns as much of it as was there."""
        for held in self.ranges("secret = ? AND start < ? AND stop > ?", secret, stop, start):
            self.database.delete(STOCK, "secret = ? AND start = ?", secret, held.start)
            rests = held._replace(stop=start), held._replace(start=stop)
            self.database.insert(STOCK, [Row.of(rest) for rest in rests if rest.start < rest.stop])
        parts = []
        for row in self._pieces(secret, start, stop):
            if not row.is_intact:
                raise Damaged(secret, _reach(row))
            _, first, piece = row.values
            low, high = max(start - first, 0), stop - first
            parts.append(piece[low:high])
            self.database.delete(PIECES, "secret = ? AND start = ?", secret, first)
            remains = (secret, first, piece[:low]), (secret, stop, piece[high:])
            self.database.insert(PIECES, [Row.of(rest) for rest in remains if rest[2]])
        return b"".join(parts)

    def _pieces(self, secret: int, start: int, stop: int) -> list[Row]:
        condition = "secret = ? AND start > ? AND start < ? AND start + length(bytes) > ? ORDER BY start"
        return self.database.select(PIECES, condition, secret, start - PIECE_BYTES, stop, start)

    def drop_bytes(self, secret: int) -> None:
        for table in (STOCK, PIECES):
            self.database.delete(table, "secret = ?", secret)

    def numbered(self, number: int) -> Secret:
        if not (found := self.secrets("number = ?", number)):
            raise Damaged(number)
        return found[0]

    def secrets(self, condition: str, *values: Any) -> list[Secret]:
        return [Secret(*each) for each in _intact(self.database.select(SECRETS, condition, *values))]

    def ranges(self, condition: str, *values: Any) -> list[Range]:
        return [Range(*each) for each in _intact(self.database.select(STOCK, condition, *values))]

    def next_number(self, table: str) -> int:
        return int(self.database.query(f"SELECT max(number) FROM {table}")[0][0] or 0) + 1


def _intact(rows: list[Row]) -> list[tuple[Any, ...]]:
    for row in rows:
        if not row.is_intact:
            raise Damaged(row.values[0])
    return [row.values for row in rows]


def _reach(piece: Row) -> tuple[int, int] | None:
    _, start, content = piece.values
    return (start, start + len(content)) if isinstance(start, int) and isinstance(content, bytes) and content else None
