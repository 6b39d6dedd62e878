"""A node that may be away or full, for a caller that has all the time in the world."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from common.model.errors import InputError, ServiceError
from common.model.report import Report
from cvrecon._client import Client
from cvrecon._client.connection import RETRIED_STATUSES

T = TypeVar("T")

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 5.0
_REMINDER_SECONDS = 60.0
_FULL_STATUSES = (429, 507)
_PASSING_CODES = ("unreachable", "invalid_settings", "state_restored")
_CREDENTIAL_CODES = ("unauthorized", "untrusted_certificate")


class NodeUnavailable(Exception):
    """Through no fault of the file in hand."""


class PatientNode:
    def __init__(self, config: Path, say: Callable[[str], None]) -> None:
        self._config, self._say = config, say
        self._client = Client.from_config(config, retry_seconds=0)
        self.url = self._client.url
        self._has_answered = False
        self._told_at: dict[str, float] = {}
        self._pause = _FIRST_PAUSE_SECONDS

    def ask(self, request: Callable[[Client], T]) -> T:
        """Raises NodeUnavailable, rather than wait: by the time that the node is back, the files may have changed."""
        try:
            answer = request(self._client)
        except ServiceError as error:
            # Credentials that never worked are a mistake, and ones that stop working are being renewed.
            if error.code in _CREDENTIAL_CODES and self._has_answered:
                with contextlib.suppress(InputError):  # its files are being replaced
                    self._client, old = Client.from_config(self._config, retry_seconds=0), self._client
                    old.close()
            elif error.code not in _PASSING_CODES and error.status not in (*RETRIED_STATUSES, *_FULL_STATUSES):
                self._has_answered |= error.code not in _CREDENTIAL_CODES
                raise
            if time.monotonic() >= self._told_at.get(error.code, -math.inf) + _REMINDER_SECONDS:
                self._told_at[error.code] = time.monotonic()
                doing = "Slowing down" if error.status in _FULL_STATUSES else "Waiting for the node"
                self._say(f"{doing}: {error} [{error.code}]")
            raise NodeUnavailable from None
        self._has_answered = True
        return answer

    def check_credentials(self) -> None:
        """Now, if the node is there, and not only when the first file comes."""
        with contextlib.suppress(NodeUnavailable):
            self.ask(Client.streams)

    def report(self, batch_id: str) -> Report | None:
        try:
            return self.ask(lambda client: client.report(batch_id))
        except ServiceError as error:
            if error.code != "batch_not_found":
                raise
            return None

    def pause(self) -> None:
        """Longer each time, until `note_progress`."""
        time.sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def note_progress(self) -> None:
        self._pause = _FIRST_PAUSE_SECONDS

    def close(self) -> None:
        self._client.close()


def is_about_credentials(error: ServiceError) -> bool:
    return error.code in _CREDENTIAL_CODES
