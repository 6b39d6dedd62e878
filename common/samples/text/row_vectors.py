"""Read text in which a line is a whole vector, and so may be far too long to hold."""

from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

from numpy.typing import NDArray

from common.samples.arrays import select, split_parts
from common.samples.limits import check_values
from common.samples.messages import quote, unreadable
from common.samples.model import Parts, Request
from common.samples.spool import collect
from common.samples.text.cells import MAX_CELL, SPACES, find_notation
from common.samples.text.layout import Layout
from common.samples.text.source import closed_up_blocks, is_comment, without_comments


def read_row_vectors(file: IO[bytes], layout: Layout, request: Request) -> Parts:
    first_cells = [(layout.first_line, cell) for cell in layout.rows[0][1][:5000]]
    notation = find_notation(first_cells, layout.commas_are_decimal)
    lengths: dict[int, int] = {}

    def blocks() -> Iterator[NDArray[Any]]:
        total = 0
        for number, cells in _cell_blocks(file, layout):
            done = lengths.get(number, 0)
            try:
                values = notation.convert(cells)
            except ValueError:
                for place, cell in enumerate(cells, done + 1):
                    if fault := notation.fault(cell, f"line {number}, value {place}"):
                        raise fault from None
                raise
            lengths[number] = done + len(cells)
            total += values.nbytes // 8
            check_values(total, "the table")
            if len(lengths) > lengths.get(layout.first_line, 0):
                raise unreadable(f"line {number}: has more lines than values in a line; write one value to a line")
            yield values

    values = collect(blocks(), notation.dtype, request.spool)
    width = next(iter(lengths.values()), 0)
    for number, length in lengths.items():
        if length != width:
            raise unreadable(f"line {number} has {length:,} values, but line {layout.first_line} has {width:,}")
    return select(split_parts(values.reshape(len(lengths), width).T), request.column)


def _cell_blocks(file: IO[bytes], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Runs of whole cells, each after the number of its line."""
    number, rest, is_started, is_skipped = 1, "", False, False
    for text in chain(closed_up_blocks(file), ["\n"]):
        pieces = (rest + text).split("\n")
        for place, piece in enumerate(pieces, 1):
            ends_line = place < len(pieces)
            rest = ""
            if not is_started and not ends_line and len(piece) < MAX_CELL:
                rest = piece  # too little to tell a comment by
                continue
            if not is_started:
                is_started, is_skipped = True, number < layout.first_line or is_comment(piece)
            if not is_skipped:
                cells, rest = _cut(piece, layout.delimiter, ends_line)
                if len(rest) > 4 * MAX_CELL:
                    raise unreadable(f"line {number}: {quote(rest)} is not a number")
                if cells:
                    yield number, cells
            if ends_line:
                number, is_started = number + 1, False


def _cut(piece: str, delimiter: str, ends_line: bool) -> tuple[list[str], str]:
    """The whole cells, and the text that the next piece goes on from."""
    if ends_line:
        piece = without_comments([piece])[0].rstrip().removesuffix(delimiter)
    if delimiter == SPACES:
        cells = piece.split()
        rest = "" if ends_line or not cells or piece[-1].isspace() else cells.pop()
    else:
        cells = piece.split(delimiter) if piece else []
        rest = "" if ends_line or not cells else cells.pop()
    return [_unquote(cell.strip()) for cell in cells] if '"' in piece else cells, rest


def _unquote(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
