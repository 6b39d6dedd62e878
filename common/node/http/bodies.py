"""Stream a request's body to disk, within the node's limits."""

import asyncio
import hmac
import os
from collections.abc import AsyncIterator

from fastapi import Request

from common.model.errors import InputError
from common.node.refusals import refusal
from common.node.site.files import create_private
from common.node.site.settings import Settings
from common.node.store.checksums import Checksum
from common.node.store.folder import Store

_BLOCK_BYTES = 1 << 20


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

    async def save(self, store: Store, folder: str, name: str, digest: hmac.HMAC | None = None) -> int:
        """Returns the file's checksum."""
        checksum = Checksum()
        await asyncio.to_thread(store.reserve, folder, self._declared, 0)
        with create_private(store.layout.work(folder) / name) as file:

            def write(block: bytes) -> None:
                store.reserve(folder, max(self._declared, file.tell() + len(block)), file.tell())
                file.write(block)
                file.flush()
                checksum.update(block)
                if digest:
                    digest.update(block)

            async for block in self._blocks():
                await asyncio.to_thread(write, block)
            await asyncio.to_thread(os.fsync, file.fileno())
        return checksum.value

    async def skim(self, digest: hmac.HMAC) -> None:
        async for block in self._blocks():
            await asyncio.to_thread(digest.update, block)

    async def _blocks(self) -> AsyncIterator[bytes]:
        pieces: list[bytes] = []
        received = passed_on = 0
        stream, patience = self._request.stream(), self._settings.stall_timeout_seconds
        while True:
            try:
                async with asyncio.timeout(patience):
                    piece = await anext(stream, None)
            except TimeoutError:
                raise refusal("upload_stalled", f"no byte of the body came for {patience:g} s") from None
            if piece is None:
                break
            pieces.append(piece)
            received += len(piece)
            self._check_size(received)
            if received - passed_on >= _BLOCK_BYTES:
                yield b"".join(pieces)
                pieces, passed_on = [], received
        yield b"".join(pieces)

    def _check_size(self, body_bytes: int) -> None:
        if body_bytes > self._settings.max_body_bytes:
            raise refusal("too_large", f"the body is over {self._settings.max_body_bytes:,} bytes (max_body_bytes)")
