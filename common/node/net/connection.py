"""One accepted connection, from its TLS handshake until it is closed."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

from common.node.net.bulk import BulkReader
from common.node.net.silence import watch_silence
from common.node.site.tls import MeteredTls

CLIENT_NAME = "cvrecon.client_name"  # in a request's state: the common name of the client's certificate
BULK_READER = "cvrecon.bulk_reader"  # there too


class Connection(H11Protocol):
    """uvicorn alone keeps a connection that never sends a request for ever, and hides the client's certificate."""

    def __init__(self, raw: socket.socket, patience: float, **for_uvicorn: Any) -> None:
        super().__init__(app_state={}, **for_uvicorn)
        self._raw, self._patience = raw, patience
        self._websocket: Any = None  # uvicorn's protocol, which takes over the transport at an upgrade
        self.accepted_at = self.loop.time()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._tls: MeteredTls = transport.get_extra_info("ssl_object")
        subject = (transport.get_extra_info("peercert") or {}).get("subject", ())
        names = (value for part in subject for key, value in part if key == "commonName")
        self.app_state[CLIENT_NAME] = next(names, None)
        self.app_state[BULK_READER] = BulkReader(self)
        self._watch = self.loop.call_later(self._patience, self._close_if_idle, None)

    def data_received(self, data: bytes) -> None:
        if not self.transport.is_closing():  # a request that cannot be answered must not take a key
            super().data_received(data)

    def handle_websocket_upgrade(self, event: Any) -> None:
        self._watch.cancel()
        super().handle_websocket_upgrade(event)
        self._websocket = self.transport.get_protocol()
        watch_silence(self.transport, self._patience, self.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        self.app_state.pop(BULK_READER, None)  # a cycle would keep the connection's buffers
        super().connection_lost(exc)

    @property
    def is_gone(self) -> bool:
        return self._raw.fileno() < 0

    @property
    def is_idle(self) -> bool:
        between_requests = self._websocket is None and (self.cycle is None or self.cycle.response_complete)
        return (between_requests or self.transport.is_closing()) and not self._tls.has_unsent_bytes

    def close_after_reply(self) -> None:
        if not self.transport.is_closing():
            (self._websocket or self).shutdown()

    def stop_lingering(self) -> None:
        """Once we have closed, asyncio waits for the client to close too, which an idle one does not."""
        if self.transport.is_closing() and not self._tls.has_unsent_bytes:
            with suppress(OSError):
                self._raw.shutdown(socket.SHUT_RD)

    def abort(self) -> None:
        # During the handshake there is no transport, and one that was closed twice ignores `abort`.
        with suppress(OSError):
            self._raw.shutdown(socket.SHUT_RDWR)
        if self.transport is not None:
            self.transport.abort()

    def _close_if_idle(self, answered_before: object) -> None:
        if self.transport.is_closing():
            return
        if self.cycle is answered_before:
            self.transport.close()
        else:
            answered = self.cycle if self.cycle.response_complete else None
            self._watch = self.loop.call_later(self._patience, self._close_if_idle, answered)
