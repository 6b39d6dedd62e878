"""Assemble a node's FastAPI application."""

from typing import Any

from fastapi import APIRouter, FastAPI

from common.node.http.gate import Gate
from common.node.http.responses import answer_errors_as_json
from common.node.http.routes import operator_routes
from common.node.http.stream_routes import stream_routes
from common.node.node import Node
from common.node.status import StatusPage

_NOTICE = {"application/json": {"schema": {"$ref": "#/components/schemas/Notice"}}}


def create_app(node: Node[Any], peer_routes: APIRouter | None = None) -> FastAPI:
    app = FastAPI(
        title=f"cvrecon: {node.name}'s node",
        version="1",
        docs_url=None,  # those pages load scripts from other sites
        redoc_url=None,
        redirect_slashes=False,
        responses={
            "4XX": {"description": "The request is refused", "content": _NOTICE},
            507: {"description": "There is no room on the disk", "content": _NOTICE},
        },
        generate_unique_id_function=lambda route: route.name,
    )
    app.include_router(operator_routes(node))
    app.include_router(stream_routes(node))
    peer_paths = []
    if peer_routes is not None:
        app.include_router(peer_routes)
        peer_paths = [route.path for route in peer_routes.routes]  # type: ignore[attr-defined]
    app.add_middleware(Gate, settings=node.settings, peer_paths=peer_paths)
    app.add_middleware(StatusPage, settings=node.settings)
    answer_errors_as_json(app)
    _declare_tokens(app)
    return app


def _declare_tokens(app: FastAPI) -> None:
    """The gate sits outside the routes, so FastAPI cannot find the tokens for the schema by itself."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        schema = generate()
        bearer = {"type": "http", "scheme": "bearer"}
        schema["components"]["securitySchemes"] = {"operator": bearer, "peer": bearer}
        schema["security"] = [{"operator": []}]
        return schema

    app.openapi = openapi  # type: ignore[method-assign]
