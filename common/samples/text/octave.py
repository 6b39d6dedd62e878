"""Octave's own text format, which its `save` writes by default: named arrays, each under a few comments."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from common.samples.arrays import split_parts
from common.samples.limits import check_array_count
from common.samples.messages import quote, unreadable
from common.samples.model import Folder, Parts, Request
from common.samples.spool import BLOCK_BYTES, collect
from common.samples.text.cells import Notation
from common.samples.text.source import text_blocks
from common.samples.variables import Item, Unusable, Variable, read_variable

SIGNATURE = re.compile(r"^# name: \S+\s+# type: [\w ]*(matrix|scalar|string|range|struct|cell|bool)\s", re.MULTILINE)
_HEADING = re.compile(
    rb"# name: (\S+)\s+# type: (.*\S)\s+(?:# rows: (\d+)\s+# columns: (\d+)\s|# ndims: \d+\s+(\d[\d ]*)\n)?"
)
_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")


def read_octave(file: IO[bytes], request: Request) -> Parts:
    text = collect((np.frombuffer(block.encode(), np.uint8) for block in text_blocks(file)), np.uint8, request.spool)
    items: list[Item] = []
    following = _HEADING.search(text.data)
    while heading := following:
        following = _HEADING.search(text.data, heading.end())
        name, kind, rows, columns, lengths = (bytes(group or b"").decode() for group in heading.groups())
        if _NUMERIC.fullmatch(kind):
            shape = tuple(map(int, f"{rows} {columns} {lengths}".split()))
            body = text[heading.end() : following.start() if following else None]
            load = partial(_load, name, body, shape, "complex" in kind, bool(rows), request.spool)
            items.append(Variable(name, shape, np.dtype(complex if "complex" in kind else float), load))
        else:
            items.append(Unusable(name, f"an Octave {quote(kind)}"))
        check_array_count(len(items))
    return read_variable(items, request)


def _load(
    name: str, body: NDArray[np.uint8], shape: tuple[int, ...], is_complex: bool, by_rows: bool, spool: Folder
) -> Parts:
    values = collect(_numbers(body), np.float64, spool)
    if len(values) != (due := math.prod(shape) * (1 + is_complex)):
        raise unreadable(f"{quote(name)} has {len(values):,} numbers, but its heading says {due:,}")
    return split_parts((values.view(complex) if is_complex else values).reshape(shape, order="C" if by_rows else "F"))


def _numbers(body: NDArray[np.uint8]) -> Iterator[NDArray[Any]]:
    rest = b""
    for start in range(0, len(body) + BLOCK_BYTES, BLOCK_BYTES):
        block = body[start : start + BLOCK_BYTES].tobytes() or b" "
        whole, _, rest = (rest + block).translate(bytes.maketrans(b"(,)\n", b"    ")).rpartition(b" ")
        yield Notation(False, False).convert(whole.decode().replace("NA", "nan").split())
