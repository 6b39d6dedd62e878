"""The gate that checks bearer tokens before a request reaches a route."""

from collections.abc import Sequence

from starlette.requests import HTTPConnection
from starlette.routing import compile_path
from starlette.types import ASGIApp, Receive, Scope, Send

from common.node.http.responses import error_response
from common.node.refusals import refusal
from common.node.site.settings import Settings
from common.node.site.tokens import bears_token

# Served without a token.
OPEN_PATHS = {"/healthz"}


class Gate:
    """Peer routes need the peer token, and every other path the operator's. No body is read before that."""

    def __init__(self, app: ASGIApp, settings: Settings, peer_paths: Sequence[str]) -> None:
        self._app = app
        self._settings = settings
        self._peer_paths = [compile_path(path)[0] for path in peer_paths]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] != "lifespan" and scope["path"] not in OPEN_PATHS:
            for_peer = any(pattern.match(scope["path"]) for pattern in self._peer_paths)
            token_file = self._settings.peer_token_file if for_peer else self._settings.operator_token_file
            if not bears_token(HTTPConnection(scope).headers, token_file):
                needed = "the peer token" if for_peer else "this node's operator token"
                app = error_response(refusal("unauthorized", f"this route needs `Authorization: Bearer` and {needed}"))
        await app(scope, receive, send)
