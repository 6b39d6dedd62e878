"""A key leaves the pool only while both sites' states can be trusted, and once the peer knows that it has."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from common.model.errors import CvreconError
from common.model.report import Notice
from common.node.node import Node
from common.node.store.pool.keys import Key, PoolExhausted, SecretNotFound
from common.node.store.pool.twins import Twins

_TWIN_SECONDS = 10  # from a batch's end, for the other site to pool its secret
_TWIN_SECONDS_UNLINKED = 3
_LOOK_SECONDS = 0.2


class KeyMayCome(CvreconError):
    code = "key_may_come"


class Delivery:
    def __init__(self, node: Node[Any]) -> None:
        self._node, self._trust, self._pool = node, node.trust, node.store.pool

    async def count(self, size: int) -> int:
        await self._trust.settled()
        while not (self._trust.own_problem or self._trust.peer_problem):
            is_awaited = await self._is_secret_awaited()
            if (count := await asyncio.to_thread(self._pool.count, size)) or not is_awaited:
                return count
            await self._trust.change(_LOOK_SECONDS)
        return 0

    async def issue(self, number: int, size: int) -> list[Key]:
        await self._trust.settled()
        began = time.monotonic()
        while True:
            _refuse(self._trust.own_problem or self._trust.peer_problem)
            looked_at = self._pool.database.progress
            try:
                return await self._witnessed(await asyncio.to_thread(self._pool.issue, number, size))
            except PoolExhausted:
                is_awaited = await self._is_secret_awaited() or self._pool.database.progress != looked_at
                if not is_awaited or time.monotonic() > began + _TWIN_SECONDS:
                    raise
            if self._pool.database.progress == looked_at:
                await self._trust.change(_LOOK_SECONDS)

    async def redeem(self, identifiers: Sequence[UUID]) -> list[Key]:
        await self._trust.settled()
        _refuse(self._trust.own_problem)
        node = self._node
        may_come = bool(node.store.unsettled) or any(batch.may_reach_pool for batch in node.open.values())
        try:
            return await self._witnessed(await asyncio.to_thread(self._pool.redeem, identifiers))
        except SecretNotFound:
            if may_come:
                raise KeyMayCome("a key is not here, and a secret is on its way to the pool: try again") from None
            raise

    async def _witnessed(self, keys: list[Key]) -> list[Key]:
        await self._trust.witnessed()
        await self._trust.settled()  # a link that has just come up may yet show that this state is an old one
        self._trust.refuse_if_restored()
        return keys

    async def _is_secret_awaited(self) -> bool:
        patience = _TWIN_SECONDS if self._trust.session else _TWIN_SECONDS_UNLINKED
        if time.monotonic() > self._trust.pool_changed_at + patience:
            return False
        return bool(self._node.store.unsettled or await asyncio.to_thread(Twins(self._pool.database).unconfirmed, 1))


def _refuse(problem: Notice | None) -> None:
    if problem:
        raise CvreconError(problem.message, problem.code)
