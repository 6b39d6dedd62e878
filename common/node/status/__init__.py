"""The status page: one HTML document with no data in it, whose script reads the operator's routes."""

import base64
import hashlib
from importlib.resources import files

from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from common.node.site.settings import Settings
from common.node.site.tokens import bears_token

PATHS = ("/", "/status")
_SCRIPTS = ("draw.js", "words.js", "chart.js", "board.js", "lists.js", "detail.js", "page.js")


class StatusPage:
    """A browser cannot send a bearer token when it opens a page. It gets the page as the body of the 401, and the
    page asks for the token.
    """

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._token_file = settings.operator_token_file
        style, script = _asset("page.css"), "".join(map(_asset, _SCRIPTS))
        self._html = _asset("page.html").replace("/* style */", style).replace("/* script */", script)
        self._headers = {
            "Content-Security-Policy": f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
            "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["method"] == "GET" and scope["path"] in PATHS:
            connection = HTTPConnection(scope)
            if bears_token(connection.headers, self._token_file):
                app = HTMLResponse(self._html, 200, self._headers)
            elif "text/html" in connection.headers.get("accept", ""):
                app = HTMLResponse(self._html, 401, {**self._headers, "WWW-Authenticate": "Bearer"})
        await app(scope, receive, send)


def _asset(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
