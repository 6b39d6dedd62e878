"""TLS contexts from a site's files."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from pathlib import Path

from cryptography import x509

from common.model.errors import InputError
from common.node.logs import log
from common.node.site.settings import Settings


def client_context(ca_file: Path) -> ssl.SSLContext:
    """Trusts that authority alone."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(ca_file)
    except OSError as error:
        raise InputError(f"{ca_file} is not a readable PEM certificate: {error.strerror}", "invalid_settings") from None
    return context


def server_context(settings: Settings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    _load_certificate(context, settings)
    return context


async def follow_renewals(context: ssl.SSLContext, settings: Settings, note_expiry: Callable[[float], None]) -> None:
    """Serve a new certificate once its files are in place. Until they fit together, the old one stays."""
    seen = _read_files(settings)
    note_expiry(_expiry(seen))
    while True:
        await asyncio.sleep(1)
        if (present := _read_files(settings)) != seen:
            seen = present
            try:
                server_context(settings)  # a failed load would leave the live context without a key
                _load_certificate(context, settings)
            except InputError as error:
                log("certificate_not_loaded", logging.WARNING, message=error.message)
            else:
                note_expiry(_expiry(seen))
                log("certificate_loaded")


def _expiry(pem: bytes) -> float:
    try:
        return x509.load_pem_x509_certificate(pem).not_valid_after_utc.timestamp()
    except ValueError:  # OpenSSL takes some certificates that this parser does not
        return float("nan")


def _load_certificate(context: ssl.SSLContext, settings: Settings) -> None:
    try:
        context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: "")
    except OSError as error:
        raise InputError(
            f"{settings.cert_file} and {settings.key_file} are not a PEM certificate and its unencrypted key: "
            f"{error.strerror}",
            "invalid_settings",
        ) from None


def _read_files(settings: Settings) -> bytes:
    try:
        return settings.cert_file.read_bytes() + settings.key_file.read_bytes()
    except OSError:
        return b""
