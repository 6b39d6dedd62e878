"""Read the rows of a text table, a block of lines at a time."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, repeat
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from common.samples.arrays import real_vector, split_parts
from common.samples.checks import find_overload, overload
from common.samples.columns import Column, choose_columns
from common.samples.limits import check_values
from common.samples.messages import ambiguous, listing, quote, unreadable
from common.samples.model import Parts, Request
from common.samples.spool import collect
from common.samples.text.cells import (
    SPACES,
    Notation,
    find_notation,
    is_complex,
    is_number,
    kind_of,
    split_cells,
)
from common.samples.text.layout import Layout, data_or_header, find_layout
from common.samples.text.row_vectors import read_row_vectors
from common.samples.text.source import line_blocks, without_comments


def read_text(file: IO[bytes], request: Request) -> Parts:
    layout = find_layout(file, request)
    if layout.runs_across:
        return read_row_vectors(file, layout, request)
    beside = listing([quote(layout.rows[0][1][at].strip()) for at in layout.texts])

    def choose(values: Mapping[int, Callable[[], NDArray[Any] | None]]) -> list[int]:
        columns = [Column(at, layout.names[at], values[at]) for at in values]
        chosen = choose_columns(columns, request.column, names_are_sure=layout.has_header, beside=beside)
        return [column.index for column in chosen]

    chosen = choose({at: partial(_top, layout, at) for at in layout.numeric})
    first_cells = [(number, cells[at]) for number, cells in layout.rows for at in chosen]
    notation = find_notation(first_cells, layout.commas_are_decimal)
    values = collect(_Table(layout, chosen, notation).blocks(file), notation.dtype, request.spool)
    rows = values.reshape(-1, len(chosen))
    parts = [split_parts(column) for column in rows.T]
    if not request.indices:
        if request.column is None:  # the top may have been blank
            choose({at: partial(real_vector, its) for at, its in zip(chosen, parts, strict=True)})
        if len(rows) > 20 and layout.rows[0][1][0].strip() == str(len(rows) - 1):
            raise data_or_header(layout.rows[0])
        _check_overload(file, layout, values.view(np.float64).reshape(len(rows), -1))
    return tuple(part for column in parts for part in column)


def _top(layout: Layout, at: int) -> NDArray[Any] | None:
    """The first values of a real column. While no row differs from the first, they tell nothing."""
    cells = [cells[at].replace(",", ".") for _, cells in layout.rows if is_number(cells[at])]
    if any(map(is_complex, cells)):
        return None
    is_blank = len(layout.numeric) <= 2 and all(row == layout.rows[0][1] for _, row in layout.rows)
    return Notation(False, False).convert([] if is_blank else cells)


def _check_overload(file: IO[bytes], layout: Layout, rows: NDArray[np.float64]) -> None:
    if (index := find_overload(rows.reshape(-1))) is not None:
        lines = (line for first, block in line_blocks(file) for line in enumerate(without_comments(block), first))
        numbers = (number for number, line in lines if number >= layout.first_line and line.strip())
        raise overload(f"line {next(islice(numbers, index // rows.shape[1], None))}: a value", rows.flat[index])


class _Table:
    """Takes a regular block whole. Any other goes line by line, which also finds the line to blame."""

    def __init__(self, layout: Layout, chosen: Sequence[int], notation: Notation) -> None:
        self._layout, self._chosen, self._notation = layout, chosen, notation
        self._ends_in_separator = not any(cells[-1].strip() for _, cells in layout.rows)
        self._empty_row: int | None = None  # the first line of bare separators; only the end of a file may have them

    def blocks(self, file: IO[bytes]) -> Iterator[NDArray[Any]]:
        count, last = 0, (0, "")
        for number, lines in line_blocks(file):
            skipped = max(0, self._layout.first_line - number)
            number, lines = number + skipped, without_comments(lines[skipped:])
            self._check_is_one_table(number, lines)
            try:
                values = self._whole(lines)
            except (ValueError, csv.Error):
                values = self._line_by_line(number, lines)
            count += values.nbytes // 8
            check_values(count, "the table")
            filled = ((number + at, lines[at]) for at in reversed(range(len(lines))) if lines[at].strip(" \t,;"))
            last = next(filled, last)
            yield values
        self._check_is_no_total(*last)

    def _whole(self, lines: list[str]) -> NDArray[Any]:
        delimiter, width = self._layout.delimiter, self._layout.width
        lines = list(filter(None if delimiter == "\t" else str.strip, lines))
        if not lines:
            return np.empty(0)
        text = "\n".join(lines)
        if '"' in text:
            cells = []
            for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
                cells += row if len(row) == width else []
            is_regular = len(cells) == width * len(lines)
        elif delimiter == SPACES:
            is_regular = set(map(len, map(str.split, lines))) == {width}
            cells = text.split()
        elif width == 1:
            is_regular, cells = delimiter not in text, lines
        else:
            is_regular = set(map(str.count, lines, repeat(delimiter))) == {width - 1}
            cells = delimiter.join(lines).split(delimiter)
        if not is_regular or self._empty_row:
            raise ValueError("not a regular block")
        return np.stack([self._notation.convert(cells[at::width]) for at in self._chosen], axis=1)

    def _line_by_line(self, first: int, lines: list[str]) -> NDArray[Any]:
        delimiter, width = self._layout.delimiter, self._layout.width
        numbers: list[int] = []
        wanted: list[str] = []
        fault = None
        for number, line in enumerate(lines, first):
            if not line.strip() and (delimiter != "\t" or line != "\t" * (width - 1) or not line):
                continue
            cells = split_cells(line, delimiter)
            if not "".join(cells).strip() and len(cells) > 1:
                self._empty_row = self._empty_row or number
                continue
            if self._empty_row:
                fault = ambiguous(
                    f"line {self._empty_row}: the row has no values; fill it in, or delete it at both sites"
                )
                break
            if self._ends_in_separator and len(cells) == width - 1:
                cells.append("")
            if len(cells) < width or "".join(cells[len(self._layout.names) :]).strip():
                fault = unreadable(
                    f"line {number}: {quote(line.strip())} has {len(cells)} column{'s' * (len(cells) != 1)}, "
                    f"but line {self._layout.first_line} has {width}"
                )
                break
            numbers.append(number)
            wanted += [cells[at] for at in self._chosen]
        try:
            values = self._notation.convert(wanted)
        except ValueError:
            for place, cell in enumerate(wanted):
                if earlier := self._notation.fault(cell, f"line {numbers[place // len(self._chosen)]}"):
                    raise earlier from None
            raise
        if fault:
            raise fault
        return values

    def _check_is_one_table(self, first: int, lines: list[str]) -> None:
        if repeated := self._layout.above.intersection(lines):
            at = min(map(lines.index, repeated))
            raise ambiguous(
                f"line {first + at}: {quote(lines[at].strip())} is a repeated header, so the file has several "
                "segments; save each to its own file, or if they are one run, delete all that stands between their rows"
            )

    def _check_is_no_total(self, number: int, line: str) -> None:
        """A last line such as `mean,0.02` would pass, since only the chosen columns are converted."""
        label = "".join(split_cells(line, self._layout.delimiter)[:1])
        others = [cells[0] for row, cells in self._layout.rows if row != number]
        is_counted = others and all(re.search(r"\d", cell) for cell in others)
        if is_counted and not re.search(r"\d", label) and kind_of(label) in ("text", "empty"):
            raise ambiguous(
                f"line {number}: {quote(line.strip())} may be a total, not data; delete it or start it with #"
            )
