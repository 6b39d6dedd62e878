"""Bearer tokens, and the gate that checks them before a request reaches a route."""

import hmac
from collections.abc import Sequence
from pathlib import Path

from starlette.requests import HTTPConnection
from starlette.routing import compile_path
from starlette.types import ASGIApp, Receive, Scope, Send

from common.model.errors import InputError
from common.model.text import decode_text
from common.node.http.responses import error_response
from common.node.refusals import refusal
from common.node.site.settings import Settings

MIN_TOKEN_LENGTH = 16
# Served without a token.
OPEN_PATHS = {"/healthz"}


def read_token(path: Path) -> str:
    try:
        token = decode_text(path.read_bytes()).strip()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}", "invalid_settings") from None
    except UnicodeDecodeError:
        token = ""
    if len(token) < MIN_TOKEN_LENGTH or not all("!" <= character <= "~" for character in token):
        raise InputError(
            f"{path}: a token is one word of at least {MIN_TOKEN_LENGTH} ASCII characters", "invalid_settings"
        )
    return token


def bears_token(connection: HTTPConnection, token_file: Path) -> bool:
    """The file is read every time, so that a renewal counts at once."""
    scheme, _, given = connection.headers.get("authorization", "").partition(" ")
    try:
        expected = read_token(token_file)
    except InputError:
        return False
    return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), expected.encode())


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
            if not bears_token(HTTPConnection(scope), token_file):
                needed = "the peer token" if for_peer else "this node's operator token"
                app = error_response(refusal("unauthorized", f"this route needs `Authorization: Bearer` and {needed}"))
        await app(scope, receive, send)
