"""The ETSI port: a second server in a node's process, which requires a client certificate."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn
from starlette.types import Receive, Scope, Send

from common.model.errors import InputError
from common.node.etsi.app import CLIENT_NAME, create_etsi_app
from common.node.node import Node
from common.node.site.tls import follow_renewals, server_context

_CATCH_UP_SECONDS = 3


def start_etsi(node: Node[Any], listener: socket.socket, protocol: type[asyncio.Protocol]) -> asyncio.Task[None]:
    """Serve until the node stops. `protocol` is one of uvicorn's for HTTP."""
    settings = node.settings
    assert settings.etsi is not None
    context = server_context(settings)
    context.verify_mode = ssl.CERT_REQUIRED
    authority = settings.etsi.client_ca_file or settings.ca_file
    try:
        context.load_verify_locations(authority)
    except OSError as error:
        message = f"{authority} is not a readable PEM certificate: {error.strerror}"
        raise InputError(message, "invalid_settings") from None

    async def catch_up() -> None:
        endings = [asyncio.create_task(batch.ended.wait()) for batch in node.open.values() if batch.end is not None]
        if endings:
            await asyncio.wait(endings, timeout=_CATCH_UP_SECONDS)
            for ending in endings:
                ending.cancel()

    config = uvicorn.Config(
        create_etsi_app(settings, node.secrets.pool, catch_up),
        http=_naming_the_client(protocol),
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    config.ssl_context_factory = lambda *_: context
    node.spawn(follow_renewals(context, settings, note_expiry=lambda _: None))
    return node.spawn(_Server(config, node.stopping).serve([listener]))


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, stopping: asyncio.Event) -> None:
        super().__init__(config)
        self._stopping = stopping

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are for the node's main server."""
        yield

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or self._stopping.is_set()


def _naming_the_client(protocol: Any) -> type[asyncio.Protocol]:
    class NamingProtocol(protocol):  # type: ignore[misc]
        """uvicorn does not show the client's certificate to the application."""

        def connection_made(self, transport: asyncio.Transport) -> None:
            subject = (transport.get_extra_info("peercert") or {}).get("subject", ())
            name = next((value for part in subject for key, value in part if key == "commonName"), None)
            app = self.app  # type: ignore[has-type]

            async def with_name(scope: Scope, receive: Receive, send: Send) -> None:
                await app({**scope, CLIENT_NAME: name}, receive, send)

            self.app = with_name
            super().connection_made(transport)

    return NamingProtocol
