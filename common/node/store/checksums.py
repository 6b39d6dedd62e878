"""Checksums of rows and files. They find accidents: whoever can write the state folder can forge them too."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xxhash import xxh3_64

from common.model.errors import CvreconError

_BLOCK_BYTES = 1 << 18


class StateDamaged(CvreconError):
    code = "state_damaged"

    def __init__(self, path: Path, problem: str, remedy: str = "") -> None:
        super().__init__(f"{path} {problem}" + (f"; {remedy}" if remedy else ""))
        self.path, self.problem = path, problem


class Checksum:
    """XXH3, cut to the 63 bits that SQLite stores as a positive integer."""

    def __init__(self) -> None:
        self._hash = xxh3_64()

    def update(self, data: bytes | memoryview) -> None:
        self._hash.update(data)

    @property
    def value(self) -> int:
        return self._hash.intdigest() >> 1


def row_checksum(values: Iterable[Any]) -> int:
    digest = xxh3_64()
    add = digest.update
    for value in values:
        if isinstance(value, int):  # SQLite hands True back as 1, and 1 as 1.0
            add(b"i%d;" % value)
        elif isinstance(value, bytes):
            add(b"b%d:" % len(value))
            add(value)
        elif isinstance(value, str):
            add(b"s%d:%s" % (len(value), value.encode()))
        elif value is None:
            add(b"n")
        elif isinstance(value, float) and not value.is_integer():
            add(b"f%s;" % value.hex().encode())
        else:
            add(b"i%d;" % value)
    return digest.intdigest() >> 1


def file_checksum(path: Path) -> int:
    checksum, block = Checksum(), memoryview(bytearray(_BLOCK_BYTES))
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(block):
            checksum.update(block[:count])
    return checksum.value


def verify_file(path: Path, expected: int | None) -> None:
    try:
        compare(path, file_checksum(path), expected)
    except FileNotFoundError:
        raise StateDamaged(path, "is missing") from None


def read_verified(path: Path, expected: int) -> bytes:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise StateDamaged(path, "is missing") from None
    (checksum := Checksum()).update(content)
    compare(path, checksum.value, expected)
    return content


def compare(path: Path, found: int, expected: int | None) -> None:
    if found != expected:
        raise StateDamaged(path, "is damaged: its checksum differs from the ledger's")
