"""Small text files that people edit: settings, tokens and calibrations."""


def decode_text(raw: bytes) -> str:
    """Windows editors add a byte order mark, and PowerShell writes UTF-16."""
    return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
