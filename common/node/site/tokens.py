"""Bearer tokens."""

import hmac
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from common.model.errors import InputError
from common.model.text import decode_text

MIN_TOKEN_LENGTH = 16


def read_token_file(path: Path) -> str:
    """What the file holds, unchecked: a client leaves it to the node to judge a token."""
    try:
        return _decoded(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}", "unreadable_file") from None
    except UnicodeError:
        raise InputError(f"{path}: is not a text file", "unreadable_file") from None


@lru_cache(4)
def _decoded(raw: bytes) -> str:
    """Finding the encoding would cost more than most requests."""
    return decode_text(raw, unicode_only=True).strip()


def read_token(path: Path) -> str:
    """A token that is good enough for a node."""
    try:
        token = read_token_file(path)
    except InputError as error:
        raise InputError(error.message, "invalid_settings") from None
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
