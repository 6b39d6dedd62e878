"""Structured logs: one event a line on standard error."""

import json
import logging
import threading
import time
import traceback
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

REPEATS = 5  # of a library's line, in each period
REPEAT_PERIOD_SECONDS = 60

_logger = logging.getLogger("cvrecon")


def log(event: str, level: int = logging.INFO, error: BaseException | None = None, **fields: Any) -> None:
    _logger.log(level, event, exc_info=error, extra={"fields": fields})


def configure_logs(role: str, level: str, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(role, as_json))
    handler.addFilter(RepeatLimit())
    # Libraries stay at warnings: their debug lines quote headers and messages.
    logging.basicConfig(level=logging.ERROR if level == "error" else logging.WARNING, handlers=[handler])
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


class RepeatLimit(logging.Filter):
    """Any client can make a library complain without end. The next line let through counts those held back."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock, self._lock = clock, threading.RLock()
        self._periods: dict[object, tuple[float, int]] = {}  # when each began, and its lines so far

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name == _logger.name:
            return True
        # By its place in the code, since the text may name a socket or a client.
        kind = record.pathname, record.lineno, record.exc_info[0] if record.exc_info else None
        with self._lock:
            now = self._clock()
            began, lines = self._periods.get(kind, (now, 0))
            if now - began >= REPEAT_PERIOD_SECONDS:
                if lines > REPEATS:
                    record.fields = {"suppressed": lines - REPEATS}
                began, lines = now, 0
            self._periods[kind] = began, lines + 1
        return lines < REPEATS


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
        fields = {} if ours else {"source": record.name, "message": record.getMessage()}
        fields |= getattr(record, "fields", {})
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
