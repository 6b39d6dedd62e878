"""How a client reaches its node, and what it does when it cannot."""

import os
import ssl
import time
from typing import Any, Self

import httpx

from common.model.errors import InputError, ServiceError
from common.node.site.settings import load_settings, node_url
from common.node.site.tokens import read_token_file

FilePath = str | os.PathLike[str]

TIMEOUT_SECONDS = 30.0
RETRY_SECONDS = 10.0
RETRIED_STATUSES = (408, 429, 502, 503, 504)
FIRST_PAUSE_SECONDS = 0.1
LONGEST_PAUSE_SECONDS = 2.0


class Connection:
    """What the two clients share."""

    def __init__(
        self,
        url: str,
        token: str,
        ca: FilePath | ssl.SSLContext | None = None,
        *,
        timeout: float = TIMEOUT_SECONDS,
        retry_seconds: float = RETRY_SECONDS,
    ) -> None:
        """`token` is the text of the node's `operator.token`, and `ca` is `ca.pem`, or None for the system's roots.

        `timeout` bounds each silence of the node. A request that meets a broken connection or a busy node is sent
        again for up to `retry_seconds`; every route but a block's close is safe to repeat.
        """
        try:
            self.url = node_url(url)
        except ValueError as error:
            raise InputError(f"url: {error}", "invalid_option") from None
        token = token.removeprefix("\ufeff").strip()
        if not (token and token.isascii() and token.isprintable()):
            raise InputError("the token must be the one line of the node's operator.token", "invalid_option")
        self._timeout = timeout
        self._retry_seconds = retry_seconds
        # Keys do not belong with whatever proxy the environment names.
        self._connect(
            base_url=self.url, headers={"Authorization": f"Bearer {token}"}, verify=_trusting(ca), trust_env=False
        )

    @classmethod
    def from_config(
        cls, path: FilePath, *, timeout: float = TIMEOUT_SECONDS, retry_seconds: float = RETRY_SECONDS
    ) -> Self:
        """A client for the node that a site's `config.toml` describes."""
        settings = load_settings(path)
        token = read_token_file(settings.operator_token_file)
        return cls(settings.url, token, settings.ca_file, timeout=timeout, retry_seconds=retry_seconds)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    def _connect(self, **httpx_options: Any) -> None:
        raise NotImplementedError


class Retries:
    """Decides, for one request, whether a failure is final."""

    def __init__(self, url: str, seconds: float) -> None:
        self._url = url
        self._seconds = seconds
        self._deadline: float | None = None
        self._pause = FIRST_PAUSE_SECONDS

    def pause_after(self, failure: httpx.RequestError | httpx.Response) -> float:
        """The seconds to wait before the next attempt. Raises ServiceError when there is to be none."""
        pause, self._pause = self._pause, min(2 * self._pause, LONGEST_PAUSE_SECONDS)
        if isinstance(failure, httpx.Response):
            error, passing = _refusal(failure), failure.status_code in RETRIED_STATUSES
            asked = failure.headers.get("Retry-After", "")
            pause = max(pause, int(asked)) if asked.isdecimal() else pause
        elif untrusted := _certificate_error(failure):
            message = f"the certificate of {self._url} is not trusted: {untrusted.verify_message}"
            error, passing = ServiceError(message, "untrusted_certificate"), False
        else:
            message = f"no answer from {self._url}: {str(failure) or type(failure).__name__}"
            error, passing = ServiceError(message, "unreachable"), True
        now = time.monotonic()
        self._deadline = self._deadline or now + self._seconds
        if not passing or now + pause > self._deadline:
            raise error from None
        return pause


def _refusal(response: httpx.Response) -> ServiceError:
    try:
        answer = response.json()
        return ServiceError(str(answer["message"]), str(answer["code"]), response.status_code)
    except (ValueError, KeyError, TypeError):
        message = f"{response.url} answered {response.status_code} {response.reason_phrase}"
        return ServiceError(message, status=response.status_code)


def _certificate_error(error: BaseException | None) -> ssl.SSLCertVerificationError | None:
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error


def _trusting(ca: FilePath | ssl.SSLContext | None) -> ssl.SSLContext:
    if isinstance(ca, ssl.SSLContext):
        return ca
    try:
        return ssl.create_default_context(cafile=ca)
    except ssl.SSLError:
        raise InputError(f"{ca}: is not a certificate in PEM form", "unreadable_file") from None
    except OSError as error:
        raise InputError(f"{ca}: cannot be read: {error.strerror}", "unreadable_file") from None
