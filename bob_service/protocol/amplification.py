"""Bob's side of the stage that turns the key into a secret."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import numpy as np

from bob_service.channel.estimate import Channel
from bob_service.protocol import moments
from bob_service.protocol.conversation import Carrier, record, recorded, request_step
from bob_service.protocol.hashing import run_hashing
from bob_service.protocol.turning import phase_loss
from bob_service.protocol.undeclared import constellation_bits
from common.model.errors import ProtocolError
from common.protocol.end import End
from common.protocol.hashing import Step
from common.protocol.records import SIZING, STATEMENT
from common.secret.assessment import assess_alone


@dataclass(frozen=True)
class AmplificationRun:
    end: End
    ask: Carrier
    channel: Channel
    blame_phase: Callable[[float], Awaitable[None]]

    async def run(self) -> None:
        """Go on from wherever an earlier run stopped."""
        stage = self.end.amplification
        if not (stage.is_due and stage.needs_moments) and stage.bobs_statement is None:
            await self.blame_phase(phase_loss(self.channel, None))
        if stage.is_due and stage.sizing is None:
            await self._size()
        if stage.hashing:
            await run_hashing(stage.hashing, self.ask)

    async def _size(self) -> None:
        end, stage = self.end, self.end.amplification
        stage.bobs_statement = statement = await recorded(end.journal, STATEMENT, self._statement)
        both = statement + await request_step(self.ask, Step.SIZE, body=statement, size=None)
        sizing = stage.decode(both)
        if not await asyncio.to_thread(lambda: assess_alone(end.part(sizing)).evidence.allows(sizing.secret_bits or 0)):
            raise ProtocolError("Alice names a longer secret than Bob's own counts bear out")
        await record(end.journal, {SIZING: both})
        await asyncio.to_thread(stage.adopt, sizing)

    async def _statement(self) -> bytes:
        end, stage = self.end, self.end.amplification
        inspection = stage.inspection(transmits_in="reverse")
        findings = await asyncio.to_thread(inspection.findings, end.is_replay, gives_key=False)
        if not stage.needs_moments:
            unseen = await asyncio.to_thread(constellation_bits, end, self.channel, inspection)
            return replace(findings, dependence_bits=unseen).encode()
        sums = await asyncio.to_thread(moments.recorded_sums, end)
        for index, (start, stop) in enumerate(stage.failed_spans()):
            reply = await request_step(self.ask, Step.DISCLOSE, index, size=4 * end.undisclosed.count(start, stop))
            if not np.isfinite(values := np.frombuffer(reply, "<f4")).all():
                raise ProtocolError("a disclosed sample is not finite")
            sums += await asyncio.to_thread(moments.span_sums, end, self.channel, start, stop, values)
        await self.blame_phase(phase_loss(self.channel, moments.jitter_of(sums)))
        stated = moments.statement(end, sums, inspection.own_moments(self.channel.view.scaling.scale))
        return findings.encode() + stated.encode() + b"".join(bends.encode() for bends in moments.bends(end, sums))
