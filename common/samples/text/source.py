"""Decode a text file, and cut it into lines."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from common.model.errors import InputError

BLOCK_BYTES = 1 << 19
MAX_LINE = 1 << 20  # characters in a line of a table; a row vector may be of any length

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_RESPELLED = {"\ufeff": "", "\x1a": "", "\u2212": "-", **dict.fromkeys("\x85\u2028\u2029\f\v", "\n")}
# A spreadsheet's errors, such as #N/A and #DIV/0!, stand for values.
_HASH = r"#(?!N/A\b|NV\b|[A-Z][A-Z/0]{1,11}[!?])"
_COMMENT = re.compile(rf'"?(?:{_HASH}|%|//|!)')
_END_COMMENT = re.compile(rf'[ \t](?:{_HASH}|% |// )[^"]{{0,1000}}$')


def decode_head(head: bytes) -> str | None:
    """The text that a file starts with, or None if it is binary."""
    text = head.decode(_encoding(head), "replace")
    return None if _CONTROL.search(text) else text


def text_blocks(file: IO[bytes]) -> Iterator[str]:
    """The file from its start, with every kind of line end as a line feed."""
    file.seek(0)
    block = file.read(BLOCK_BYTES)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(_encoding(block))("replace"), translate=True)
    while block:
        following = file.read(BLOCK_BYTES)
        text = decoder.decode(block, final=not following)
        for old, new in _RESPELLED.items():
            text = text.replace(old, new)
        yield text
        block = following


def line_blocks(file: IO[bytes]) -> Iterator[tuple[int, list[str]]]:
    """Whole lines, in blocks, each after the number of its first line."""
    number, rest = 1, ""
    for text in text_blocks(file):
        *lines, rest = (rest + text).split("\n")
        yield number, lines
        number += len(lines)
        if len(rest) > MAX_LINE:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE:,} characters", "too_large")
    yield number, [rest]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line.lstrip()) is not None


def without_comments(lines: list[str]) -> list[str]:
    """The same number of lines, with every comment blanked."""
    joined = "".join(lines)
    if not any(mark in joined for mark in "#%/!"):
        return lines
    return [
        _without_comment(line) if "#" in line or "%" in line or "/" in line or "!" in line else line for line in lines
    ]


def _without_comment(line: str) -> str:
    return "" if is_comment(line) else _END_COMMENT.sub("", line)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each digit.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
