"""Whether a node may give out what its store holds, and the waits for its peer that go before that."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from common.model.report import Notice
from common.node.refusals import refusal
from common.node.store.database import RECOVER
from common.node.store.folder import Store
from common.node.store.standing import Trouble

_START_SECONDS = 4  # several of Bob's redials, and less than the usual timeout of a client
_COMPARING_SECONDS = 10
_WITNESS_SECONDS = 3  # after which the link counts as down

_OWN = {
    "restored": Notice(
        code="state_restored",
        message="this node's state is older than it has been before, as after a backup was put back, so it gives out "
        f"nothing and takes no batch; put the newest state back, or {RECOVER}",
    ),
    "wiped": Notice(
        code="state_wiped",
        message="this node's state is new, and its peer knew an earlier one: that one's batches and keys are lost, "
        f"and new ones are safe. To clear this warning, {RECOVER}",
    ),
}
_PEERS = {
    "restored": Notice(
        code="peer_state_restored",
        message="the other node's state has been restored: batches and ETSI keys wait for `cvrecon recover` there",
    ),
    "damaged": Notice(
        code="peer_state_damaged",
        message="the other node's ledger or pool is damaged: ETSI keys wait for `cvrecon recover` there",
    ),
}


class Trust:
    """The link's session reports here. A round is one note and its receipt."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.session: object | None = None
        self.has_news = asyncio.Event()
        self.rounds_begun = self.rounds_done = 0
        self.unanswered_since: float | None = None
        self.pool_changed_at = time.monotonic()
        self._waits_until = time.monotonic() + _START_SECONDS
        self._changed = asyncio.Event()

    def begin(self) -> None:
        """The node is about to listen."""
        self._waits_until = time.monotonic() + (0 if self._store.lineage.standing.is_blank else _START_SECONDS)

    def enter(self, session: object | None) -> None:
        self.session, self.unanswered_since = session, None
        if session is not None:
            self._waits_until, self.pool_changed_at = time.monotonic() + _COMPARING_SECONDS, time.monotonic()
        else:
            self._waits_until = min(self._waits_until, time.monotonic() + _START_SECONDS)
        self.notify()

    def compared(self) -> None:
        self._waits_until = 0
        self.notify()

    def notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    @property
    def is_restored(self) -> bool:
        return self._store.lineage.standing.alarm == "restored"

    @property
    def alarm(self) -> Notice | None:
        return _OWN.get(self._store.lineage.standing.alarm or "")

    @property
    def trouble(self) -> Trouble | None:
        return "restored" if self.is_restored else "damaged" if self._damage else None

    @property
    def own_problem(self) -> Notice | None:
        """Why this node gives out no ETSI key."""
        return _OWN["restored"] if self.is_restored else next(iter(self._damage), None)

    @property
    def peer_problem(self) -> Notice | None:
        """Why the other node could not redeem one."""
        return _PEERS.get(self._store.lineage.standing.peer_trouble or "")

    @property
    def lets_batches_run(self) -> bool:
        return not self.is_restored and self._store.lineage.standing.peer_trouble != "restored"

    @property
    def warnings(self) -> list[Notice]:
        return [notice for notice in (self.alarm, *self._damage, self.peer_problem) if notice]

    @property
    def _damage(self) -> list[Notice]:
        damages = self._store.ledger.database.damage, self._store.pool.database.damage
        return [Notice(code=damage.code, message=damage.message) for damage in damages if damage]

    def refuse_if_restored(self) -> None:
        if self.is_restored:
            raise refusal(_OWN["restored"].code, _OWN["restored"].message)

    async def settled(self) -> None:
        """Give the peer a short while to show that this node's state is an old one, after a start or a dial."""
        latest = time.monotonic() + _COMPARING_SECONDS
        await self.until(lambda: self.is_restored, lambda: min(self._waits_until, latest))

    async def witnessed(self) -> None:
        """Return once the peer has all that this node has done on its disk, or the link counts as down."""
        wanted, session = self.rounds_begun + 1, self.session
        deadline = (self.unanswered_since or time.monotonic()) + _WITNESS_SECONDS
        self.has_news.set()
        await self.until(
            lambda: not session or self.session is not session or self.rounds_done >= wanted, lambda: deadline
        )

    async def until(self, is_over: Callable[[], bool], deadline: Callable[[], float]) -> None:
        while not is_over() and (left := deadline() - time.monotonic()) > 0:
            await self.change(left)

    async def change(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()
