"""What one port presents and trusts, kept up with the site's files."""

import logging
import ssl
from pathlib import Path

from common.model.errors import InputError
from common.model.report import Notice
from common.node.logs import log
from common.node.site.settings import Settings
from common.node.site.tls import server_context


class Credentials:
    """Every change makes a new context: an old one cannot forget an authority, nor the sessions begun under it."""

    def __init__(self, settings: Settings, warnings: dict[str, Notice], client_ca_file: Path | None = None) -> None:
        self._settings, self._warnings, self._client_ca_file = settings, warnings, client_ca_file
        self._subject = "etsi credentials" if client_ca_file else "credentials"
        self._loaded = self._read()
        self.context: ssl.SSLContext | None = server_context(settings, client_ca_file)  # None admits nobody

    @property
    def certificate_pem(self) -> bytes:
        return self._loaded[0]

    def refresh(self) -> bool:
        """Take up new files. True if the clients' authority has changed, so that open connections must go.

        Until a new certificate and key fit together, the old ones stay. An old authority never does.
        """
        present = self._read()
        if present == self._loaded and self.context:
            self._warnings.pop(self._subject, None)
            return False
        distrusted = self.context is not None and present[2] != self._loaded[2]
        try:
            self.context = server_context(self._settings, self._client_ca_file)
        except InputError as error:
            if distrusted:
                self.context = None
            self._warn(error.message)
        else:
            self._loaded = present
            self._warnings.pop(self._subject, None)
            log("certificate_loaded")
        return distrusted

    def _warn(self, cause: str) -> None:
        port = "the ETSI port" if self._client_ca_file else "the node"
        outcome = "keeps its old certificate" if self.context else "admits nobody"
        notice = Notice(code="certificate_not_loaded", message=f"{cause}; {port} {outcome}")
        if self._warnings.get(self._subject) != notice:
            log(notice.code, logging.WARNING, message=notice.message)
        self._warnings[self._subject] = notice

    def _read(self) -> tuple[bytes, ...]:
        return tuple(map(read_pem, (self._settings.cert_file, self._settings.key_file, self._client_ca_file)))


def read_pem(file: Path | None) -> bytes:
    """Empty for a file that cannot be read."""
    try:
        return file.read_bytes() if file else b""
    except OSError:
        return b""
