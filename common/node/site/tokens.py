"""Bearer tokens."""

import hmac
from collections.abc import Mapping
from pathlib import Path

from common.model.errors import InputError
from common.model.text import decode_text

MIN_TOKEN_LENGTH = 16


def read_token(path: Path) -> str:
    try:
        token = decode_text(path.read_bytes()).strip()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}", "invalid_settings") from None
    except UnicodeDecodeError:
        token = ""
    if len(token) < MIN_TOKEN_LENGTH or not all("!" <= character <= "~" for character in token):
        raise InputError(
            f"{path}: a token is one word of at least {MIN_TOKEN_LENGTH} ASCII characters", "invalid_settings"
        )
    return token


def bears_token(headers: Mapping[str, str], token_file: Path) -> bool:
    """The file is read every time, so that a renewal counts at once."""
    scheme, _, given = headers.get("authorization", "").partition(" ")
    try:
        expected = read_token(token_file)
    except InputError:
        return False
    return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), expected.encode())
