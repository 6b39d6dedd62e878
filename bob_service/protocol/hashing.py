"""Bob's side of hashing a key. It goes on from wherever an earlier run stopped."""

import asyncio
import os

from bob_service.protocol.conversation import Carrier, record, recorded, request_step
from common.protocol.hashing import POINT_BYTES, Hashing, Step
from common.protocol.records import CONFIRMED, HASHED, seed_name


async def run_hashing(hashing: Hashing, ask: Carrier) -> None:
    if hashing.is_complete:
        return
    journal, names = hashing.journal, [seed_name(index) for index in range(len(hashing.seed_pieces()))]
    if await asyncio.to_thread(journal.get, HASHED) is None:
        for index, size in enumerate(hashing.seed_pieces()):
            if await asyncio.to_thread(journal.get, names[index]) is None:
                await record(journal, {names[index]: await request_step(ask, Step.SEED, index, size=size)})
    own = asyncio.ensure_future(asyncio.to_thread(hashing.hash))
    try:
        await request_step(ask, Step.HASH)
        await asyncio.shield(own)
    finally:
        hashing.interrupt()
        await asyncio.gather(own, return_exceptions=True)  # or the next run would hash beside this one
    journal.release(names)

    async def tagged() -> bytes:
        point = os.urandom(POINT_BYTES)
        return point + await asyncio.to_thread(hashing.tag, point)

    body = await recorded(journal, "secret/tag", tagged)
    await request_step(ask, Step.CONFIRM, body=body)
    await record(journal, {CONFIRMED: body})
    hashing.is_confirmed = True
