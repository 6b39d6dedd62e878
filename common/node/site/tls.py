"""TLS contexts from a site's files."""

import ssl
from pathlib import Path
from typing import Any

from common.model.errors import InputError
from common.node.site.settings import Settings


class MeteredTls(ssl.SSLObject):
    """Counts bytes as they arrive. asyncio shows only whole TLS records, and on a slow link one takes long."""

    incoming: ssl.MemoryBIO
    outgoing: ssl.MemoryBIO
    _consumed = 0

    def read(self, *arguments: Any, **options: Any) -> bytes:
        before = self.incoming.pending
        try:
            return super().read(*arguments, **options)
        finally:
            self._consumed += before - self.incoming.pending

    @property
    def bytes_received(self) -> int:
        return self._consumed + self.incoming.pending

    @property
    def has_unsent_bytes(self) -> bool:
        return self.outgoing.pending > 0


class _MeteringContext(ssl.SSLContext):
    sslobject_class = MeteredTls

    def wrap_bio(self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *arguments: Any, **options: Any) -> MeteredTls:
        tls = super().wrap_bio(incoming, outgoing, *arguments, **options)
        assert isinstance(tls, MeteredTls)
        tls.incoming, tls.outgoing = incoming, outgoing
        return tls


def client_context(ca_file: Path) -> ssl.SSLContext:
    """Trusts that authority alone."""
    context = _MeteringContext(ssl.PROTOCOL_TLS_CLIENT)
    _trust(context, ca_file)
    return context


def server_context(settings: Settings, client_ca_file: Path | None = None) -> ssl.SSLContext:
    """With `client_ca_file`, a client needs a certificate under that authority."""
    context = _MeteringContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: "")
    except OSError as error:
        raise InputError(
            f"{settings.cert_file} and {settings.key_file} are not a PEM certificate and its unencrypted key: "
            f"{_why_unusable(error)}",
            "invalid_settings",
        ) from None
    if client_ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
        _trust(context, client_ca_file)
    return context


def _trust(context: ssl.SSLContext, ca_file: Path) -> None:
    try:
        context.load_verify_locations(ca_file)
    except OSError as error:
        raise InputError(
            f"{ca_file} is not a readable PEM certificate: {_why_unusable(error)}", "invalid_settings"
        ) from None


def _why_unusable(error: OSError) -> str | None:
    """OpenSSL's own text names its source files, and little else."""
    if not isinstance(error, ssl.SSLError):
        return error.strerror
    reason = getattr(error, "reason", None) or ""
    if reason.endswith("MISMATCH"):
        return "the key belongs to another certificate"
    return reason.lower().replace("_", " ") or "the content is damaged, encrypted or of another kind"
