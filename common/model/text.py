"""The one place where a user's bytes become text."""

import math

from charset_normalizer import from_bytes

CODE_PAGES = ("cp1252", "cp850")  # the second gives every byte a character, so something always fits

# All that may be found, and which goes first where several fit. Numbers are no language: by the library's measure of
# mess alone, a minus sign in UTF-8 would lose to a code page, and a short table to Chinese in UTF-16.
_RANKS = {
    **dict.fromkeys(["utf_8", "utf_16", "utf_32"], 0),
    **{name: rank for rank, name in enumerate(CODE_PAGES, 1)},
    **dict.fromkeys(["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"], 3),
}


def find_encoding(raw: bytes) -> str:
    """Of bytes that end with a whole character. A reading with NULs is UTF-16 or UTF-32 taken byte by byte."""
    matches = from_bytes(raw, cp_isolation=list(_RANKS), threshold=math.inf, preemptive_behaviour=False)
    return min(iter(matches), key=lambda match: ("\0" in str(match), _RANKS[match.encoding])).encoding


def decode_text(raw: bytes, *, unicode_only: bool = False) -> str:
    """Only ASCII is sure in a code page. Where every letter counts, `unicode_only` raises UnicodeError for one."""
    encoding = find_encoding(raw)
    if unicode_only and encoding in CODE_PAGES:
        raise UnicodeError("it is not in Unicode; save it as UTF-8")
    return raw.decode(encoding).removeprefix("\ufeff")
