"""Every error as JSON: `{"code": ..., "message": ...}`."""

import logging
import sqlite3
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from common.model.errors import CvreconError, ServiceError
from common.node.faults import is_disk_full
from common.node.logs import log
from common.node.refusals import STATUS_OF, refusal

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: {"Retry-After": "1"}}


def error_response(error: CvreconError) -> JSONResponse:
    status = (error.status if isinstance(error, ServiceError) else None) or STATUS_OF.get(error.code, 422)
    if error.code == "state_damaged":
        log(error.code, logging.ERROR, message=error.message)
    log("request_refused", logging.DEBUG if status in (404, 409) else logging.INFO, status=status, code=error.code)
    message = error.message.encode(errors="replace").decode()
    return JSONResponse({"code": error.code, "message": message}, status, _HEADERS.get(status))


def answer_errors_as_json(app: FastAPI) -> None:
    expected = (CvreconError, RequestValidationError, HTTPException, ClientDisconnect, OSError, sqlite3.Error)
    for kind in (*expected, Exception):
        app.add_exception_handler(kind, _answer)


async def _answer(request: Request, error: Exception) -> JSONResponse:
    response = error_response(_explain(error))
    if isinstance(error, HTTPException):
        response.headers.update(error.headers or {})
    return response


def _explain(error: Exception) -> CvreconError:
    if isinstance(error, CvreconError):
        return error
    if isinstance(error, RequestValidationError):
        problem = error.errors()[0]
        name = str(problem["loc"][-1])[:64]
        if problem["loc"] in (("path", "id"), ("path", "name"), ("query", "stream")):
            rule = "is 1 to 64 letters, digits, dots, dashes or underscores, and starts with a letter or digit"
            code = "invalid_option" if name == "stream" else "invalid_id"
            return CvreconError(f"an id {rule}" if name == "id" else f"a stream's name {rule}", code)
        reason = "there is no such option" if problem["type"] == "extra_forbidden" else problem["msg"]
        return CvreconError(f"{name}: {reason}", "invalid_option")
    if isinstance(error, HTTPException):
        return ServiceError(error.detail, HTTPStatus(error.status_code).name.lower(), error.status_code)
    if isinstance(error, ClientDisconnect):
        return refusal("upload_stalled", "the connection closed before the body's end")
    if is_disk_full(error):
        return refusal("storage_full", "the node's disk is full; delete batches that have been fetched")
    log("request_fault", logging.ERROR, error)
    return refusal("internal_error", f"the node met an unexpected {type(error).__name__}; its log has the place")
