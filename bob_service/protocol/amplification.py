"""Bob's side of the stage that turns the key into a secret."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from bob_service.channel.estimate import Channel
from bob_service.protocol import moments
from bob_service.protocol.conversation import Carrier, exchange, record
from common.model.errors import ProtocolError
from common.protocol.amplification import POINT_BYTES, Sizing, Step, confirmation_tag
from common.protocol.assessment import assess
from common.protocol.end import End
from common.protocol.records import CONFIRMED, HASHED, SIZING
from common.protocol.wire import split_reply


@dataclass(frozen=True)
class AmplificationRun:
    end: End
    ask: Carrier
    channel: Channel

    async def run(self) -> None:
        """Go on from wherever an earlier run stopped."""
        stage = self.end.amplification
        if stage.is_due and stage.sizing is None:
            await self._size()
        if stage.is_due and not stage.is_complete:
            await self._confirm(await self._once(HASHED, self._hash))

    async def _request(self, step: Step, index: int = 0, body: bytes = b"", size: int | None = 0) -> bytes:
        reply = bytes(split_reply(await exchange(self.ask, step.request(index, body)))[1].rest())
        if size not in (None, len(reply)):
            raise ProtocolError(f"the reply to {step.name} has {len(reply)} bytes, not {size}")
        return reply

    async def _once(self, name: str, make: Callable[[], Awaitable[bytes]]) -> bytes:
        """A record, made if it is not there: what Bob has sent once, he sends again unchanged."""
        content = await asyncio.to_thread(self.end.journal.get, name)
        if content is None:
            content = await make()
            await record(self.end.journal, {name: content})
        return content

    async def _size(self) -> None:
        stage = self.end.amplification
        statement = await self._once("secret/statement", self._statement)
        reply = await self._request(Step.SIZE, body=statement, size=None)
        sizing = Sizing.decode(statement + reply, stage.needs_moments)
        assessment = await asyncio.to_thread(assess, self.end, self.end.report(), sizing.statements)
        if not assessment.evidence.allows(sizing.secret_bits):
            raise ProtocolError("Alice names a longer secret than Bob's own counts bear out")
        await record(self.end.journal, {SIZING: sizing.record})
        stage.sizing = sizing

    async def _statement(self) -> bytes:
        end, stage = self.end, self.end.amplification
        inspection = stage.inspection(transmits_in="reverse")
        findings = await asyncio.to_thread(lambda: inspection.findings(end.is_replay, gives_key=False).encode())
        if not stage.needs_moments:
            return findings
        sums = await asyncio.to_thread(moments.recorded_sums, end)
        for index, (start, stop) in enumerate(stage.failed_spans()):
            reply = await self._request(Step.DISCLOSE, index, size=4 * end.undisclosed.count(start, stop))
            if not np.isfinite(values := np.frombuffer(reply, "<f4")).all():
                raise ProtocolError("a disclosed sample is not finite")
            sums += await asyncio.to_thread(moments.span_sums, end, self.channel, start, stop, values)
        return findings + moments.statement(self.channel, sums, inspection.own_moments()).encode()

    async def _hash(self) -> bytes:
        stage = self.end.amplification
        pieces = [await self._request(Step.SEED, index, size=size) for index, size in enumerate(stage.seed_pieces())]
        hashing = asyncio.ensure_future(asyncio.to_thread(stage.hash_key, b"".join(pieces)))
        pieces.clear()
        try:
            await self._request(Step.HASH)
            return await hashing
        finally:
            hashing.cancel()

    async def _confirm(self, hashed: bytes) -> None:
        async def tagged() -> bytes:
            point = os.urandom(POINT_BYTES)
            return point + await asyncio.to_thread(confirmation_tag, point, hashed)

        body = await self._once("secret/tag", tagged)
        await self._request(Step.CONFIRM, body=body)
        await record(self.end.journal, {CONFIRMED: body})
        self.end.amplification.confirmed = True
