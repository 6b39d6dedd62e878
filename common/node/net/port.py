"""A TLS port that serves an application through uvicorn, and accepts its connections by itself.

asyncio's server would hide a connection until its handshake is over, and keep one TLS context for good.
"""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from common.model.errors import InputError
from common.node.link.messages import MAX_WIRE_BYTES
from common.node.logs import log
from common.node.net.capacity import Capacity
from common.node.net.connection import Connection
from common.node.net.silence import ping_interval
from common.node.node import Node
from common.node.site.credentials import Credentials

_BACKLOG = 2048
_GRACE_SECONDS = 3  # for requests under way when their connection has to go
_SAFE_HANDSHAKE_SECONDS = 0.1  # so that a burst of honest clients waits in the backlog, and is not dropped
_ACCEPT_PAUSE_SECONDS = 0.1


class Port(uvicorn.Server):
    """`serve` runs until the node stops."""

    def __init__(
        self,
        node: Node[Any],
        app: ASGIApp,
        address: tuple[str, int],
        credentials: Credentials,
        capacity: Capacity,
        websockets: bool = False,
    ) -> None:
        self._node, self._credentials, self._capacity = node, credentials, capacity
        self._patience = node.settings.stall_timeout_seconds
        self._listener = _listen(*address)
        # Both are in order of age.
        self._handshakes: dict[Connection, None] = {}
        self._established: list[Connection] = []
        config = uvicorn.Config(
            app,
            interface="asgi3",
            http=Connection,
            ws="websockets-sansio" if websockets else "none",
            ws_max_size=MAX_WIRE_BYTES,
            ws_per_message_deflate=False,
            ws_ping_interval=ping_interval(self._patience),
            ws_ping_timeout=None,
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=max(1, int(self._patience)),
        )
        super().__init__(config)

    @property
    def is_crowded(self) -> bool:
        # One that we have closed lingers until its client answers, which an idle client does not.
        connections, limit = self.server_state.connections, self._capacity.served
        return len(connections) > limit and sum(not each.transport.is_closing() for each in connections) > limit

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are for the process, which has two ports."""
        yield

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets=[])
        self._accepting = self._node.spawn(self._accept())

    async def main_loop(self) -> None:
        """uvicorn's own would wake ten times a second to look for a stop."""
        while not self._node.stopping.is_set():
            await self.on_tick(0)  # renews the Date header
            self._forget_closed()
            if self._credentials.refresh():
                self._node.spawn(_see_off(self._dismiss_all()))
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._node.stopping.wait()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._accepting.cancel()
        await asyncio.wait([self._accepting])
        self._listener.close()
        await _see_off(self._dismiss_all())

    async def _accept(self) -> None:
        loop, failing = asyncio.get_running_loop(), False
        while True:
            try:
                raw, _ = await loop.sock_accept(self._listener)
            except ConnectionError:
                continue
            except OSError as error:
                if not failing:
                    log("cannot_accept", logging.ERROR, error)
                failing = True
                await asyncio.sleep(_ACCEPT_PAUSE_SECONDS)
                continue
            failing = False
            self._node.spawn(self._shake_hands(raw))
            await asyncio.sleep(0)  # `sock_accept` does not yield while others wait in the backlog
            while len(self._handshakes) > self._capacity.handshakes:
                oldest = next(iter(self._handshakes))
                if loop.time() - oldest.accepted_at > _SAFE_HANDSHAKE_SECONDS:
                    oldest.abort()
                    await asyncio.sleep(0)
                else:
                    await asyncio.sleep(_SAFE_HANDSHAKE_SECONDS / 10)

    async def _shake_hands(self, raw: socket.socket) -> None:
        context = self._credentials.context
        if context is None:
            raw.close()
            return
        connection = Connection(raw, self._patience, config=self.config, server_state=self.server_state)
        self._handshakes[connection] = None
        try:
            with suppress(OSError):  # the handshake failed, and asyncio closes the socket
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: connection, raw, ssl=context, ssl_handshake_timeout=self._patience
                )
        finally:
            del self._handshakes[connection]
        if connection.transport is not None:
            self._established.append(connection)
            self._make_room()

    def _make_room(self) -> None:
        if len(self._established) > self._capacity.connections:
            self._forget_closed()
        if len(self._established) > self._capacity.connections:
            # One that is closing anyway, or else the oldest idle one; the newcomer if all are at work.
            idle = [each for each in self._established[:-1] if each.is_idle] or self._established[-1:]
            dropped = min(idle, key=lambda each: not each.transport.is_closing())
            self._established.remove(dropped)
            dropped.abort()

    def _forget_closed(self) -> None:
        self._established = [each for each in self._established if not each.is_gone]

    def _dismiss_all(self) -> list[Connection]:
        """No connection of those now open takes another request. Returns those that have yet to go."""
        for connection in self._handshakes:
            connection.abort()
        for connection in self._established:
            connection.close_after_reply()
        return list(self._established)


async def _see_off(connections: list[Connection]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_GRACE_SECONDS):
            while connections := [each for each in connections if not each.is_gone]:
                for connection in connections:
                    connection.stop_lingering()
                await asyncio.sleep(0.02)
    for connection in connections:
        connection.abort()


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot listen on {host} port {port}: {error}", "cannot_listen") from None
    # Accepted sockets inherit this; asyncio would not set it, for the socket does not name its protocol.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setblocking(False)
    return listener
