"""Who a node is and how far it has come, and the same of its peer. A node that is behind its own past was restored."""

import json
import secrets
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from common.node.store.database import Database, Row, Table

STANDING = Table("standing", ("number INTEGER PRIMARY KEY", "json TEXT"))
RUNS = Table("runs", ("number INTEGER PRIMARY KEY", "id TEXT UNIQUE", "steps TEXT"))

Name = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
Trouble = Literal["restored", "damaged"]
_MOST_FORMER = 64  # a peer that recalls a still older identity raises a needless alarm, which is the safe side


def new_name() -> str:
    return secrets.token_hex(8)


class Position(BaseModel):
    """`run` is drawn at each start, so that a copy which has caught up in steps still differs from the original."""

    model_config = ConfigDict(frozen=True)

    identity: Name
    former: tuple[Name, ...] = Field(default=(), max_length=_MOST_FORMER)  # for the peer to hand back after a wipe
    run: Name
    pool: Name | None
    steps: dict[Name, int] = Field(max_length=1000)  # of the ledger, the pool and the open journals, by their ids

    def following(self, earlier: "Position | None") -> "Position":
        """A node that cannot read its pool says nothing of it. An older copy may yet take that pool's place."""
        if self.pool or not earlier or earlier.identity != self.identity or earlier.pool not in earlier.steps:
            return self
        steps = self.steps | {earlier.pool: earlier.steps[earlier.pool]}
        return self.model_copy(update={"pool": earlier.pool, "steps": steps})


class Standing(BaseModel):
    model_config = ConfigDict(frozen=True)

    identity: str = Field(default_factory=new_name)
    former_identities: tuple[str, ...] = ()
    pool: str | None = None  # the id of the pool that belongs to this ledger, if one is known
    is_blank: bool = False  # under this identity it has met no peer, and so has given out nothing
    alarm: Literal["restored", "wiped"] | None = None
    peer: Position | None = None
    peer_trouble: Trouble | None = None
    forgotten_up_to: int = 0  # the peer may have lost all memory of the batches up to this number

    def row(self) -> Row:
        return Row.of((1, self.model_dump_json()))


class Lineage:
    """The ledger's record of the standing, and of the steps with which each run began. Thread-safe and blocking."""

    def __init__(self, database: Database) -> None:
        self._database = database
        if not (rows := self._intact(STANDING, "TRUE")):
            raise database.condemn("is damaged: the node's standing is missing")
        self.standing = self._stored = Standing.model_validate_json(rows[0][1])
        self.run = new_name()

    def verify(self) -> None:
        self._intact(RUNS, "TRUE")

    def change(self, is_progress: bool = True, **changes: Any) -> None:
        with self._database.lock:
            changed = self.standing.model_copy(update=changes)
            if changed.alarm == "restored":  # it holds even while the disk refuses it
                self.standing = self.standing.model_copy(update={"alarm": changed.alarm})
            if changed != self._stored:
                with self._database.transaction(is_progress):
                    self._database.replace(STANDING, changed.row())
                self.standing = self._stored = changed

    def take_new_identity(self, *also_former: str, **changes: Any) -> None:
        former = dict.fromkeys((*self.standing.former_identities, *also_former, self.standing.identity))
        self.change(identity=new_name(), former_identities=(*former,)[-_MOST_FORMER:], **changes)

    def begin_run(self, steps: Mapping[str, int]) -> None:
        """Safe to repeat."""
        with self._database.transaction():
            if not self._intact(RUNS, "id = ?", self.run):
                number = (self._database.query("SELECT max(number) FROM runs")[0][0] or 0) + 1
                self._database.insert(RUNS, [Row.of((number, self.run, json.dumps(steps)))])

    def has_passed(self, seen: Position, steps_now: Mapping[str, int]) -> bool:
        """Whether this state has once been where the peer saw it, and never behind that since.

        One file may have been put back before any later run. A journal that is gone has ended, or has failed.
        """
        run = self._intact(RUNS, "id = ?", seen.run)
        if not run:
            return False
        since = [*(json.loads(steps) for _, _, steps in self._intact(RUNS, "number > ?", run[0][0])), steps_now]
        return all(step <= reached.get(name, step) for reached in since for name, step in seen.steps.items())

    def _intact(self, table: Table, condition: str, *values: Any) -> list[tuple[Any, ...]]:
        rows = self._database.select(table, condition, *values)
        if not all(row.is_intact for row in rows):
            raise self._database.condemn("is damaged: the node's standing fails its checksum")
        return [row.values for row in rows]
