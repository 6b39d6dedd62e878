"""Decrypt a long body straight into the blocks that go to the disk.

On its way through asyncio, h11 and uvicorn, each byte would be copied seven times under Python's lock.
"""

import asyncio

import numpy as np
from h11._readers import ContentLengthReader
from uvicorn.protocols.http.h11_impl import H11Protocol

_FEWEST_BYTES = 1 << 16


class BulkReader(asyncio.BufferedProtocol):
    """Takes the transport over from `http` for one block at a time, and tells h11 how many bytes it has missed."""

    def __init__(self, http: H11Protocol) -> None:
        self._http = http
        self._room = memoryview(b"")
        self._moved_at = 0.0
        self._is_over = asyncio.Event()

    async def read(self, most: int, patience: float) -> memoryview | None:
        """The next bytes of the request's body, or None if these must come through uvicorn, as the last one does.

        Raises TimeoutError if no byte comes for `patience` seconds.
        """
        http, reader = self._http, self._http.conn._reader
        is_clear = not (http.cycle.body or http.cycle.waiting_for_100_continue or http.transport.is_closing())
        if not (is_clear and isinstance(reader, ContentLengthReader) and reader._remaining > _FEWEST_BYTES):
            return None
        self._room = block = np.empty(min(most, reader._remaining - 1), np.uint8).data
        self._moved_at = http.loop.time()
        self._is_over.clear()
        http.transport.set_protocol(self)
        http.flow.resume_reading()
        try:
            await self._await_end(patience)
        finally:
            count, self._room = len(block) - len(self._room), memoryview(b"")
            reader._remaining -= count
            if not http.transport.is_closing():
                http.transport.set_protocol(http)
        return block[:count]

    async def _await_end(self, patience: float) -> None:
        while not self._is_over.is_set():
            moved_at = self._moved_at
            try:
                async with asyncio.timeout_at(moved_at + patience):
                    await self._is_over.wait()
            except TimeoutError:
                if self._moved_at == moved_at:
                    raise

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._room

    def buffer_updated(self, nbytes: int) -> None:
        self._room, self._moved_at = self._room[nbytes:], self._http.loop.time()
        if not self._room:
            self._http.flow.pause_reading()
            self._is_over.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._http.connection_lost(exc)
        self._is_over.set()

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()
