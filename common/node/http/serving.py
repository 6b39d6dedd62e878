"""Run a node under uvicorn until a signal ends it."""

import asyncio
import gc
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any, NoReturn

import uvicorn
from fastapi import FastAPI
from starlette.types import Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from common.model.errors import InputError
from common.node.etsi.server import start_etsi
from common.node.http.responses import error_response
from common.node.link.messages import MAX_WIRE_BYTES
from common.node.logs import configure_logs, log
from common.node.node import Node
from common.node.refusals import refusal
from common.node.site.settings import PEER_ROUTE, Role, Settings
from common.node.site.tls import follow_renewals, server_context
from common.node.site.tokens import read_token
from common.node.upkeep import Upkeep

_GRACE_SECONDS = 3  # for requests under way at a signal
_LAST_SECONDS = 8  # after which the process ends, whatever it is doing
_DISK_THREADS = 16


def serve(role: Role, settings: Settings, build: Callable[[Settings], tuple[Node[Any], FastAPI]]) -> NoReturn:
    """Raises InputError if the node cannot start, and otherwise ends the process."""
    if settings.role != role:
        raise InputError(f"these are {settings.role.title()}'s settings: run `cvrecon {settings.role}`", "wrong_role")
    if read_token(settings.operator_token_file) == read_token(settings.peer_token_file):
        raise InputError("the operator token and the peer token must differ", "invalid_settings")
    # Until the server takes over. A container's first process would ignore a signal that has no handler.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    os.umask(0o077)
    configure_logs(role, settings.log_level, settings.log_format == "json")
    asyncio.run(_serve(settings, build))


async def _serve(settings: Settings, build: Callable[[Settings], tuple[Node[Any], FastAPI]]) -> NoReturn:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_DISK_THREADS, "disk"))
    context = server_context(settings)
    node, app = build(settings)
    listener = listen(*settings.listen_address)
    server = _Server(node, app)
    server.config.ssl_context_factory = lambda *_: context
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, server.handle_exit)
    gc.freeze()  # what the imports made is there for good, and would slow every collection
    await node.start()
    await Upkeep(node).start()
    node.spawn(follow_renewals(context, settings, node.metrics.certificate_expiry.set))
    if settings.etsi:
        start_etsi(node, listen(*settings.etsi.listen_address), _bounded_protocol(settings))
    log("node_started", url=settings.url, open_batches=len(node.open))
    await server.serve([listener])
    log("node_stopped")
    # All state is on disk at every moment, so there is no need to wait for threads that decode or compile.
    sys.stderr.flush()
    os._exit(0)


def listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, dualstack_ipv6=host == "::"
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot listen on {host} port {port}: {error}", "cannot_listen") from None
    # Accepted sockets inherit this; asyncio would not set it, for the socket does not name its protocol.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Server(uvicorn.Server):
    def __init__(self, node: Node[Any], app: FastAPI) -> None:
        self._node, self._app = node, app
        patience = node.settings.stall_timeout_seconds
        config = uvicorn.Config(
            self._within_limit,
            interface="asgi3",
            http=_bounded_protocol(node.settings),
            ws="websockets-sansio",
            ws_max_size=MAX_WIRE_BYTES,
            ws_per_message_deflate=False,
            ws_ping_interval=patience / 4,
            ws_ping_timeout=patience,
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=max(1, int(patience)),
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        super().__init__(config)

    async def _within_limit(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def counting_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._node.metrics.responses.labels(message["status"]).inc()
            await send(message)

        limit = self._node.settings.max_connections
        if self._has_more_connections_than(limit) and scope["path"] not in ("/healthz", PEER_ROUTE):
            response = error_response(refusal("too_many_connections", f"max_connections is {limit}"))
            response.headers["Connection"] = "close"
            await response(scope, receive, counting_send)
        else:
            await self._app(scope, receive, counting_send)

    def _has_more_connections_than(self, limit: int) -> bool:
        # One that we have closed lingers until its client answers, which an idle client does not.
        connections = self.server_state.connections
        return len(connections) > limit and sum(not each.transport.is_closing() for each in connections) > limit

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if self.should_exit:
            os._exit(0)
        self.should_exit = True
        deadline = threading.Timer(_LAST_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._node.stopping.set()
        await super().shutdown(sockets)


def _bounded_protocol(settings: Settings) -> type[asyncio.Protocol]:
    class BoundedProtocol(H11Protocol):
        """uvicorn alone keeps any number of connections, and one that never sends a request for ever."""

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._watch = self.loop.call_later(settings.stall_timeout_seconds, self._close_if_idle, None)
            if len(self.connections) > 2 * settings.max_connections + 16:
                transport.abort()

        def connection_lost(self, exc: Exception | None) -> None:
            self._watch.cancel()
            super().connection_lost(exc)

        def _close_if_idle(self, answered_before: object) -> None:
            if self not in self.connections:  # it has become a WebSocket
                return
            if self.cycle is answered_before:
                self.transport.close()
            else:
                answered = self.cycle if self.cycle.response_complete else None
                self._watch = self.loop.call_later(settings.stall_timeout_seconds, self._close_if_idle, answered)

    return BoundedProtocol
