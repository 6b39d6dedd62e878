"""Structured logs: one event a line on standard error."""

import json
import logging
import traceback
from datetime import UTC, datetime
from typing import Any

_logger = logging.getLogger("cvrecon")


def log(event: str, level: int = logging.INFO, error: BaseException | None = None, **fields: Any) -> None:
    _logger.log(level, event, exc_info=error, extra={"fields": fields})


def configure_logs(role: str, level: str, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(role, as_json))
    # Libraries stay at warnings: their debug lines quote headers and messages.
    logging.basicConfig(level=logging.ERROR if level == "error" else logging.WARNING, handlers=[handler])
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


class _Formatter(logging.Formatter):
    def __init__(self, role: str, as_json: bool) -> None:
        super().__init__()
        self._role, self._as_json = role, as_json

    def format(self, record: logging.LogRecord) -> str:
        ours = record.name == _logger.name
        head = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "node": self._role,
            "event": record.getMessage() if ours else "library_message",
        }
        fields = getattr(record, "fields", {}) if ours else {"source": record.name, "message": record.getMessage()}
        if record.exc_info and record.exc_info[1]:
            fields = fields | _describe(record.exc_info[1])
        if self._as_json:
            return json.dumps(head | fields)
        return " ".join([*head.values(), *(f"{name}={json.dumps(value)}" for name, value in fields.items())])


def _describe(error: BaseException) -> dict[str, Any]:
    """An exception's type and place. Its text is left out, for it may quote samples or key."""
    frames = traceback.extract_tb(error.__traceback__)
    described = {"exception": type(error).__name__, "stack": [f"{f.filename}:{f.lineno} {f.name}" for f in frames]}
    cause = getattr(error, "strerror", None) or getattr(error, "sqlite_errorname", None)
    return described | {"cause": cause} if cause else described
