"""Bob's side of the exchanges: he too records a request before he sends it, and repeats it unchanged."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from common.model.report import Report
from common.protocol.journal import Journal
from common.protocol.preamble import parse_json
from common.protocol.wire import Answer, split_reply

Carrier = Callable[[bytes], Awaitable[bytes]]


class Ended(Exception):
    """Alice has closed the batch, and this is her report."""

    def __init__(self, report: Report) -> None:
        super().__init__(report.state)
        self.report = report


async def exchange(ask: Carrier, message: bytes) -> bytes:
    reply = await ask(message)
    answer, reader = split_reply(reply)
    if answer == Answer.ENDED:
        raise Ended(parse_json(Report, reader.rest()))
    return reply


async def record(journal: Journal, records: Mapping[str, bytes]) -> None:
    """Even when cancelled, this returns only once the write is over: a late one could undo the next run's."""
    if not journal.outlives_process:  # nothing waits for the disk, and a thread would cost more than the write
        return journal.put(records)
    writing = asyncio.ensure_future(asyncio.to_thread(journal.put, records))
    try:
        await asyncio.shield(writing)
    except asyncio.CancelledError:
        await asyncio.wait([writing])
        raise
