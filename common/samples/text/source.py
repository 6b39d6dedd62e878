"""Decode a text file, and cut it into lines."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from common.model.errors import InputError
from common.model.text import CODE_PAGES, find_encoding

HEAD_BYTES = 1 << 16  # by which the format and the encoding are recognised
BLOCK_BYTES = 1 << 19
MAX_LINE = 1 << 20  # characters in a line of a table; a row vector may be of any length

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# UTF-8's mark shows as letters once another program has added text in a code page.
_IGNORED = "\ufeff", "\x1a", *map(codecs.BOM_UTF8.decode, CODE_PAGES)
_RESPELLED = {**dict.fromkeys(_IGNORED, ""), "\u2212": "-", **dict.fromkeys("\x85\u2028\u2029\f\v", "\n")}
# A spreadsheet's errors, such as #N/A and #DIV/0!, stand for values.
_HASH = r"#(?!N/A\b|NV\b|[A-Z][A-Z/0]{1,11}[!?])"
_COMMENT = re.compile(rf'"?(?:{_HASH}|%|//|!)')
_END_COMMENT = re.compile(rf'[ \t](?:{_HASH}|% |// )[^"]{{0,1000}}$')
_PART = r"[+-]?(?:[\d.]++(?:[eEdD][+-]?\d++)?|(?i:nan|inf))"
_PAIR = re.compile(rf"\( *+({_PART}) *+, *+({_PART}) *+\)")
_PADDED = re.compile(r"\((?=[^ )]{0,60}+ )[-+\d.,eEdD ]{1,150}+[ij] *+\)")
_SPACED_SIGN = re.compile(r" ?([+-]) ++(?=-?[\d.,]++(?:[eEdD][+-]?\d++)?[ij](?!\w))")
_UNFINISHED = re.compile(r"\([^()\n]*\Z|(?<=[ij\n])[^ij()\n]*\Z")


def decode_head(head: bytes) -> str | None:
    """The text that a file starts with, or None if it is binary."""
    text = _decoder(head).decode(head).removeprefix("\ufeff")
    # The codes of an ADC can be good UTF-16, but they do not spell ASCII.
    is_binary = _CONTROL.search(text) or len(text.encode("ascii", "ignore")) < len(text) / 10
    return None if is_binary else text


def text_blocks(file: IO[bytes]) -> Iterator[str]:
    """The file from its start, with every kind of line end as a line feed."""
    file.seek(0)
    decoder = io.IncrementalNewlineDecoder(_decoder(file.read(HEAD_BYTES)), translate=True)
    file.seek(0)
    block = file.read(BLOCK_BYTES)
    while block:
        following = file.read(BLOCK_BYTES)
        text = decoder.decode(block, final=not following)
        for old, new in _RESPELLED.items():
            text = text.replace(old, new)
        yield text
        block = following


def closed_up_blocks(file: IO[bytes]) -> Iterator[str]:
    """The same, with each complex number as one word, from `1 + 2i`, `(  1+  -2j)` or `(1.5,2)`."""
    rest, has_pairs = "", None
    for block in text_blocks(file):
        text = rest + block
        if has_pairs is None:  # among plain numbers, `(1,5)` is an accountant's -1.5
            lines = [line for line in without_comments(text.split("\n", 2000)[:2000]) if line.strip()]
            has_pairs = all(map(_PAIR.search, lines[len(lines) // 2 :][: max(len(lines) // 2 - 1, 1)]))
        # The last number may go on in the next block.
        tail = _UNFINISHED.search(text, max(len(text) - 200, 0)) if len(block) > 200 else None
        text, rest = (text[: tail.start()], tail[0]) if tail else (text, "")
        yield _closed_up(text, has_pairs)
    yield _closed_up(rest, bool(has_pairs))


def _closed_up(text: str, has_pairs: bool) -> str:
    if has_pairs:
        text = _PAIR.sub(r"(\1+\2j)", text)
    if ("i" in text or "j" in text) and " " in text:
        text = _PADDED.sub(lambda number: re.sub(" +(?=[-+)])|(?<=[-+(]) +", "", number[0]), text)
        text = _SPACED_SIGN.sub(r"\1", text) if "+ " in text or "- " in text else text
    return text


def line_blocks(file: IO[bytes]) -> Iterator[tuple[int, list[str]]]:
    """Whole lines, in blocks, each after the number of its first line."""
    number, rest = 1, ""
    for text in closed_up_blocks(file):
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


def _decoder(head: bytes) -> codecs.IncrementalDecoder:
    """What does not fit further on becomes U+FFFD, which is part of no number."""
    return codecs.getincrementaldecoder(find_encoding(_whole_characters(head)))("replace")


def _whole_characters(head: bytes) -> bytes:
    """A full head may end inside a character. Two ASCII bytes before a multiple of 4 end one in every encoding."""
    ends = (end for end in range(len(head) // 4 * 4, 0, -4) if head[end - 2 : end].isascii())
    return head if len(head) < HEAD_BYTES else head[: next(ends, None)]
