"""Who may join a cluster. Any member can run code on the others, and sees key material."""

import ipaddress
from pathlib import Path
from urllib.parse import urlsplit

from distributed.security import Security

from common.model.errors import InputError
from common.node.site.certificates import new_authority
from common.node.site.files import create_private

DEFAULT_PORT = 8786


def write_credential(file: Path) -> None:
    """One self-signed certificate with its key, which all members share.

    It does not come from the link's authority, because that also vouches for Alice.
    """
    identity = new_authority()
    try:
        with create_private(file) as output:
            output.write(identity.certificate_pem + identity.key_pem)
    except FileExistsError:
        raise InputError(f"{file} exists already", "already_initialised") from None


def scheduler_address(text: str) -> str:
    """The address as Dask writes it. Without a scheme it is `tcp://`, as in Dask, which is for loopback alone."""
    text = text.strip()
    try:
        parts = urlsplit(text if "://" in text else f"tcp://{text}")
        host, port = parts.hostname, parts.port or DEFAULT_PORT
        if parts.scheme not in ("tls", "tcp") or not host or parts.path.strip("/"):
            raise ValueError
    except ValueError:
        raise InputError(f"scheduler: {text!r} is not of the form tls://HOST:PORT", "invalid_settings") from None
    if parts.scheme == "tcp" and not _is_loopback(host):
        raise InputError(
            f"scheduler: {text} would carry key material in the clear; use tls:// for any host but loopback",
            "invalid_settings",
        )
    return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}"


def security_for(address: str, credential: Path) -> Security:
    if not address.startswith("tls://"):
        return Security(require_encryption=False)
    files = {
        f"tls_{role}_{part}": str(credential) for role in ("client", "scheduler", "worker") for part in ("cert", "key")
    }
    security = Security(require_encryption=True, tls_ca_file=str(credential), **files)
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"{credential} is not a cluster's credential ({error.strerror}); `cvrecon cluster credential` writes one",
            "invalid_settings",
        ) from None
    return security


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
