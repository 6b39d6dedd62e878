"""Stream a request's body to disk, within the node's limits."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable

from fastapi import Request

from common.model.errors import InputError
from common.node.net.bulk import BulkReader
from common.node.net.connection import BULK_READER
from common.node.refusals import refusal
from common.node.site.files import create_private
from common.node.site.settings import Settings
from common.node.store.checksums import Checksum
from common.node.store.folder import Store

_BLOCK_BYTES = 2 << 20  # an upload holds two: one arrives while the other is written

Block = bytes | memoryview


class Body:
    """Building one checks what the headers say, and reads nothing yet."""

    def __init__(self, request: Request, settings: Settings) -> None:
        self._request = request
        self._settings = settings
        if request.headers.get("content-type", "").lower().startswith("multipart/"):
            raise InputError("the body must be the file itself, not a form: use curl -T FILE", "unreadable_file")
        # The HTTP parser has checked that this is a number. A chunked body declares nothing.
        self._declared = int(request.headers.get("content-length", 0))
        self._check_size(self._declared)

    async def save(self, store: Store, folder: str, name: str) -> int:
        """Returns the file's checksum."""
        checksum = Checksum()
        await asyncio.to_thread(store.reserve, folder, self._declared, 0)
        with create_private(store.layout.work(folder) / name) as file:

            def write(block: Block) -> None:
                store.reserve(folder, max(self._declared, file.tell() + len(block)), file.tell())
                file.write(block)
                file.flush()
                checksum.update(block)

            await self.feed(write)
            await asyncio.to_thread(os.fsync, file.fileno())
        return checksum.value

    async def feed(self, take: Callable[[Block], None]) -> None:
        """`take` gets the blocks in order, on a thread, each while the next one arrives."""
        taking: asyncio.Task[None] | None = None
        try:
            async for block in self._blocks():
                if taking:
                    await taking
                taking = asyncio.create_task(asyncio.to_thread(take, block))
        except TimeoutError:
            patience = self._settings.stall_timeout_seconds
            raise refusal("upload_stalled", f"no byte of the body came for {patience:g} s") from None
        finally:
            if taking:
                await taking

    async def _blocks(self) -> AsyncIterator[Block]:
        pieces: list[Block] = []
        received = passed_on = 0
        async for piece in self._pieces():
            pieces.append(piece)
            received += len(piece)
            self._check_size(received)
            if received - passed_on >= _BLOCK_BYTES:
                yield piece if len(pieces) == 1 else b"".join(pieces)
                pieces, passed_on = [], received
        yield b"".join(pieces)

    async def _pieces(self) -> AsyncIterator[Block]:
        stream, patience = self._request.stream(), self._settings.stall_timeout_seconds
        bulk: BulkReader = self._request.scope["state"][BULK_READER]
        while True:
            piece: Block | None = await bulk.read(_BLOCK_BYTES, patience)
            if piece is None:
                async with asyncio.timeout(patience):
                    piece = await anext(stream, None)
            if piece is None:
                return
            yield piece

    def _check_size(self, body_bytes: int) -> None:
        if body_bytes > self._settings.max_body_bytes:
            raise refusal("too_large", f"the body is over {self._settings.max_body_bytes:,} bytes (max_body_bytes)")
