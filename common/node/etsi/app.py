"""The routes of ETSI GS QKD 014 V1.1.1. The standard's name for a node is KME, and for an application SAE."""

import asyncio
import base64
import codecs
import logging
import sqlite3
from typing import Any, TypeVar
from uuid import UUID

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, ValidationError
from pydantic_core import from_json, to_json
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from common.model.errors import CvreconError
from common.node.etsi.delivery import Delivery
from common.node.logs import log
from common.node.net.connection import CLIENT_NAME
from common.node.site.settings import Settings, default_kme_id
from common.node.store.pool.keys import Key, KeyNotFound

KEY_BITS = 256
MIN_KEY_BITS = 8
MAX_KEY_BITS = 65_536
MAX_KEYS_PER_REQUEST = 1024
MAX_BODY_BYTES = 1 << 18
_LARGEST_COUNT = 2**31 - 1  # clients read counts into 32-bit integers
_EMPTY: tuple[object, ...] = (None, "", [], {})  # what clients send for a body that they have no use for

Model = TypeVar("Model", bound=BaseModel)


class KeyRequest(BaseModel):
    number: int | None = Field(default=None, ge=1, le=MAX_KEYS_PER_REQUEST)
    size: int | None = Field(default=None, le=MAX_KEY_BITS)
    additional_slave_SAE_IDs: list[str] | None = None
    extension_mandatory: list[Any] | dict[str, Any] | None = None


class KeyId(BaseModel):
    key_ID: UUID


class KeyIds(BaseModel):
    key_IDs: list[KeyId] = Field(min_length=1, max_length=MAX_KEYS_PER_REQUEST)


def create_etsi_app(settings: Settings, delivery: Delivery) -> FastAPI:
    assert settings.etsi is not None
    peer = "bob" if settings.role == "alice" else "alice"
    own_application, peer_application = settings.etsi.sae_id or settings.role, settings.etsi.peer_sae_id or peer
    peer_kme_id = settings.etsi.peer_kme_id or default_kme_id(peer)

    async def check_parties(request: Request, sae_id: str) -> None:
        if request.scope["state"][CLIENT_NAME] != own_application:
            raise HTTPException(401, f"the client certificate is not that of this site's SAE, {own_application}")
        if sae_id != peer_application:
            raise HTTPException(400, f"the path must name the SAE at the other site, {peer_application}")

    router = APIRouter(prefix="/api/v1/keys/{sae_id}", dependencies=[Depends(check_parties)])

    @router.api_route("/status", methods=["GET", "POST"])
    async def status() -> dict[str, str | int]:
        return {
            "source_KME_ID": settings.kme_id,
            "target_KME_ID": peer_kme_id,
            "master_SAE_ID": own_application,
            "slave_SAE_ID": peer_application,
            "key_size": KEY_BITS,
            "stored_key_count": min(await delivery.count(KEY_BITS // 8), _LARGEST_COUNT),
            "max_key_count": min(settings.max_disk_bytes // 2 // (KEY_BITS // 8), _LARGEST_COUNT),
            "max_key_per_request": MAX_KEYS_PER_REQUEST,
            "max_key_size": MAX_KEY_BITS,
            "min_key_size": MIN_KEY_BITS,
            "max_SAE_ID_count": 0,
        }

    @router.api_route("/enc_keys", methods=["GET", "POST"])
    async def enc_keys(request: Request) -> JSONResponse:
        asked = await _parse(KeyRequest, request, dict(request.query_params), settings)
        size = KEY_BITS if asked.size is None else asked.size
        if size % 8:
            raise HTTPException(400, "size shall be a multiple of 8")
        if size < MIN_KEY_BITS:
            raise HTTPException(400, f"size must be at least {MIN_KEY_BITS}")
        if asked.additional_slave_SAE_IDs:
            raise HTTPException(400, "additional_slave_SAE_IDs is not supported: max_SAE_ID_count is 0")
        if any(asked.extension_mandatory or ()):
            raise HTTPException(400, "not all extension_mandatory parameters are supported")
        return _container(await delivery.issue(asked.number or 1, size // 8))

    @router.api_route("/dec_keys", methods=["GET", "POST"])
    async def dec_keys(request: Request) -> JSONResponse:
        query = {"key_IDs": [{"key_ID": text} for text in request.query_params.getlist("key_ID")]}
        identifiers = [each.key_ID for each in (await _parse(KeyIds, request, query, settings)).key_IDs]
        try:
            return _container(await delivery.redeem(identifiers))
        except KeyNotFound:
            raise HTTPException(400, "one or more keys specified are not found on KME") from None

    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.include_router(router)
    for kind in (HTTPException, CvreconError, OSError, sqlite3.Error, Exception):
        app.add_exception_handler(kind, _answer_error)
    return app


async def _parse(model: type[Model], request: Request, query: dict[str, Any], settings: Settings) -> Model:
    """Query and body both count, and must agree where both give a parameter."""
    for name in model.model_fields:
        if len(set(request.query_params.getlist(name))) > 1:
            raise HTTPException(400, f"{name}: the query gives different values")
    in_query, in_body = _given(model, query), _given(model, await _read_object(request, settings))
    try:
        from_query = model.model_validate(in_query) if in_query or not in_body else None
        from_body = model.model_validate_json(to_json(in_body), strict=True) if in_body else None
    except ValidationError as error:
        problem = error.errors()[0]
        raise HTTPException(400, f"{'.'.join(map(str, problem['loc'])) or 'the body'}: {problem['msg']}") from None
    asked = {name: getattr(from_query, name) for name in in_query}
    for name in in_body:
        if asked.setdefault(name, getattr(from_body, name)) != getattr(from_body, name):
            raise HTTPException(400, f"{name}: the query and the body differ")
    return model.model_construct(**asked)


def _given(model: type[BaseModel], values: dict[str, Any]) -> dict[str, Any]:
    return {name: values[name] for name in model.model_fields if values.get(name) not in (None, [])}


async def _read_object(request: Request, settings: Settings) -> dict[str, Any]:
    body = b""
    try:
        async with asyncio.timeout(settings.stall_timeout_seconds):
            async for piece in request.stream():
                body += piece
                if len(body) > MAX_BODY_BYTES:
                    raise HTTPException(400, f"the body is over {MAX_BODY_BYTES:,} bytes")
        content = from_json(body.removeprefix(codecs.BOM_UTF8).strip() or b"{}", allow_inf_nan=False)
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(400, "the body did not arrive") from None
    except ValueError as error:
        raise HTTPException(400, f"the body is not JSON: {error}") from None
    if content in _EMPTY:
        return {}
    if not isinstance(content, dict):
        raise HTTPException(400, "the body must be a JSON object")
    return content


def _container(keys: list[Key]) -> JSONResponse:
    listed = [{"key_ID": str(identifier), "key": base64.b64encode(key).decode()} for identifier, key in keys]
    return JSONResponse({"keys": listed}, headers={"Cache-Control": "no-store"})


async def _answer_error(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        return JSONResponse({"message": error.detail}, error.status_code, error.headers)
    if isinstance(error, CvreconError):
        return JSONResponse({"message": f"{error.message} [{error.code}]"}, 503)
    log("etsi_fault", logging.ERROR, error)
    return JSONResponse({"message": f"the node met a {type(error).__name__}; its log has the place"}, 503)
