"""Work out from the top of a text file where its data starts, and what its columns are."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO

from common.model.errors import InputError
from common.samples.columns import are_quadratures, named_quadratures, split_pair
from common.samples.messages import ambiguous, empty, quote, unreadable
from common.samples.model import Request
from common.samples.text.cells import SPACES, is_number, kind_of, split_cells
from common.samples.text.delimiter import Line, best_delimiter, settle_commas, settle_tabs
from common.samples.text.source import closed_up_blocks, is_comment, without_comments

MAX_COLUMNS = 1000  # a longer line with no header is a row vector
_HEAD_LINES = 2000
_HEAD_CELLS = 10_000
_NAME = r'"?(?!(?i:true|false|all)\b)[^\W\d]\w*+(?: \w++)?"?(?: ?[(\[][^,;\t]*)?'
_DIGITS_FIRST = re.compile(r"\s*\d+[ _]?(?![eEdDij]\b|[eEdD][-+\d])[^\W\d]")
_BARE_HEADER = re.compile(rf'{_NAME}[,;]?|(?:"")?,(?:0|{_NAME})')

Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Layout:
    """`rows` are the first rows of data. `numeric` lists the columns that are meant to hold numbers."""

    delimiter: str
    commas_are_decimal: bool
    rows: list[Row]
    numeric: list[int]
    names: list[str]
    has_header: bool  # or else any names are a guess, as from a comment
    texts: list[int]  # the columns of words
    above: set[str]  # the lines before the data

    @property
    def first_line(self) -> int:
        return self.rows[0][0]

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    @property
    def runs_across(self) -> bool:
        """Whether time runs along the lines, not down the columns."""
        return self.width > MAX_COLUMNS or (len(self.rows) == 1 and len(self.numeric) > 1 and not self.has_header)


def find_layout(file: IO[bytes], request: Request) -> Layout:
    raw, is_whole = _head(file)
    lines = [(number, line) for number, line in enumerate(without_comments(raw), 1) if line.strip(" \t,;")]
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    lines = lines[1 if declared else 0 :][:_HEAD_LINES]
    if not lines:
        raise empty() if is_whole else unreadable("has no numbers near its start, only comments or blank lines")
    if len(lines) == 1 and is_whole and _BARE_HEADER.fullmatch(lines[0][1].strip()):
        raise InputError(f"is empty: it has no rows of numbers, only the header {quote(lines[0][1])}", "empty_input")
    body = _surely_data(lines)
    delimiter = declared[1] if declared and declared[1] in ",;\t| " else best_delimiter(body)
    if not declared:
        is_named = request.indices or _has_comma_header(raw, request.column)
        numbered = [line for line in lines if re.match(r"\s*[+-]?\d", line[1])] or body
        delimiter = settle_commas(settle_tabs(delimiter, numbered), numbered, is_named)

    sample = _split(body, delimiter)
    width = Counter(len(cells) for _, cells in sample).most_common(1)[0][0]
    kinds = [Counter(kind_of(cells[at]) for _, cells in sample if len(cells) == width) for at in range(width)]
    numbers = [at for at in range(width) if 2 * kinds[at]["number"] >= kinds[at].total()]
    start = _first_row(lines, delimiter, width, numbers)
    rows = [(number, cells[:width]) for number, cells in _split(lines[start:], delimiter) if len(cells) >= width]
    if start:
        _check_is_no_row(lines[start - 1], delimiter, width, numbers, request.column)
    if not request.indices:
        _check_is_no_header(rows)

    # Rows may end in a separator that the header lacks.
    filled = width - 1 if kinds[-1]["empty"] == kinds[-1].total() else width
    header = _find_header(lines[:start], delimiter, range(filled, width + 1), numbers, request.column)
    names = header or _guess_names(raw[: rows[0][0] - 1], range(filled, width + 1), rows[0][1][0]) or [""] * width
    # A column of damaged or missing values must not drop out unseen, leaving I without its Q.
    numeric = [
        at
        for at in range(width)
        if kinds[at]["number"] + kinds[at]["damaged"] >= max(1, kinds[at]["text"])
        or any(
            are_quadratures(names[other], names[at]) or are_quadratures(names[at], names[other])
            for other in numbers[:9]
        )
    ]
    texts = [at for at in range(width) if kinds[at]["text"] and at not in numeric and not (header and request.indices)]
    commas_are_decimal = delimiter == ";" and (width > 1 or bool(declared))
    above = {line for _, line in lines[:start]}
    return Layout(delimiter, commas_are_decimal, rows, numeric, names, bool(header), texts, above)


def _head(file: IO[bytes]) -> tuple[list[str], bool]:
    """The first lines, and whether they are all."""
    first, rest, *more = islice(closed_up_blocks(file), 3)
    first += "" if more else rest
    lines = first.split("\n")
    if more:
        cut = lines.pop()
        if len(cut) > len(first) // 8:  # part of a row vector: keep its whole values
            lines.append(cut[: max(cut.rfind(mark) for mark in (";" if ";" in cut else ",\t |"))])
    return lines, not more


def _surely_data(lines: list[Line]) -> list[Line]:
    """The later lines, clear of titles and headers."""
    later = lines[len(lines) // 2 :]
    plain = [line for line in later if re.fullmatch(r'[-+\d.,;|eEdDij()"\s]+', line[1]) and re.search(r"\d", line[1])]
    if len(later) < 50 and plain and plain[-1] is later[-1]:
        return plain
    return [line for line in later if re.search(r"\d", line[1])] or lines


def _has_comma_header(raw: Sequence[str], column: str | None) -> bool:
    """Whether the user's option, or two names above the data, tell that a comma parts columns."""
    above = []
    for line in raw[:_HEAD_LINES]:
        if re.match(r"\s*[+-]?\d+,", line):
            break
        above += [line] if line.strip() else []
    names = [name.strip(' "#%') for name in above[-1].split(",")] if above else []
    if len(names) == 2 and all(names):
        # A title may hold a comma too, but a header has at most a unit after each name.
        return are_quadratures(*names) or all(re.fullmatch(r"\S+( ?[(\[].*)?", name) for name in names) or bool(column)
    return column is not None and column != "0" and column not in names


def _split(lines: Sequence[Line], delimiter: str) -> list[Row]:
    rows, count = [], 0
    for number, line in lines:
        rows.append((number, split_cells(line, delimiter)))
        count += len(rows[-1][1])
        if count > _HEAD_CELLS:
            break
    return rows


def _first_row(lines: Sequence[Line], delimiter: str, width: int, numbers: Sequence[int]) -> int:
    named = 0
    for place, (_, line) in enumerate(lines if numbers else []):
        cells = split_cells(line, delimiter)
        # A row may have a remark at its end. A longer line that starts with a word is a setting, unless under a header.
        fits = width <= len(cells) <= max(width, named if re.match(r'\s*"?[^\W\d]', cells[0]) else len(cells))
        if fits and all(is_number(cells[at]) for at in numbers) and not _is_pandas_header(cells):
            return place
        named = len(cells) if cells[-1].strip() and not any(map(is_number, cells)) else 0
    for number, line in lines:
        for cell in split_cells(line, delimiter):
            if kind_of(cell) == "damaged":
                raise unreadable(f"line {number}: {quote(cell.strip())} is not a number")
    number, line = lines[-1]
    hint = "; if it is raw binary, give its type with --dtype" if len(line) > MAX_COLUMNS else ""
    raise unreadable(f"has no rows of numbers: line {number} is {quote(line)}{hint}")


def _is_pandas_header(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and list(cells) == ["", *map(str, range(len(cells) - 1))]


def _check_is_no_row(line: Line, delimiter: str, width: int, numbers: Sequence[int], column: str | None) -> None:
    """The line above the data is skipped, so it must not be a first row that went wrong."""
    cells = split_cells(line[1], delimiter)
    if _is_pandas_header(cells):
        return
    if len(cells) == width:
        suspects = [cells[at] for at in numbers]
    else:
        suspects = cells if kind_of(cells[0]) != "text" and kind_of(line[1]) != "text" else []
    # A name may start with a digit, as 1550nm does, if it stands beside a plain one or the user calls it so.
    kinds = {kind_of(cell) for cell in suspects}
    called = {name.casefold() for name in split_pair(column or "?") if not (is_number(name) and "text" not in kinds)}
    is_called = any(cell.strip().casefold() in called - set(map(str, range(width))) for cell in suspects)
    is_header = "text" in kinds and all(kind_of(cell) == "text" or _DIGITS_FIRST.match(cell) for cell in suspects)
    if (kinds & {"number", "damaged"} and not (is_header or is_called)) or line[1].strip() == '""':
        raise ambiguous(
            f"line {line[0]}: {quote(line[1].strip())} may be a damaged row of data, or a title or header; "
            "correct it, or start it with #"
        )


def _check_is_no_header(rows: Sequence[Row]) -> None:
    """pandas heads unnamed columns 0, 1, ..., and some programs write the number of samples first."""
    first, *rest = ([cell.strip() for cell in cells] for _, cells in rows)
    are_decimals = not any(cell.lstrip("+-").isdigit() for cells in rest for cell in cells)
    is_count = len(first) == 1 and first[0].isdecimal() and len(first[0]) < 12 and int(first[0]) >= len(rest)
    is_numbering = first == [str(at) for at in range(len(first))] and rest[:2] != [["1"], ["2"]]
    if len(rows) > 20 and ((is_count and are_decimals) or (is_numbering and 20 * rest.count(first) < len(rest))):
        raise data_or_header(rows[0])


def data_or_header(row: Row) -> InputError:
    shown = quote(" ".join(row[1]).strip())
    return ambiguous(f"line {row[0]}: {shown} may be data, or a header; start it with + if it is data, or else with #")


def _find_header(
    above: Sequence[Line], delimiter: str, widths: range, numbers: Sequence[int], column: str | None
) -> list[str] | None:
    """Of the lines that could be names, as units or groups also could, the one that says the most."""
    headers = []
    for _, line in reversed(above[-3:]):
        names = _as_names(line, delimiter, widths)
        if names is None:
            break
        headers.append(names)

    def merit(names: list[str]) -> tuple[bool, bool, int]:
        named = [names[at] for at in numbers[:9]]
        return (
            column is not None and column.casefold() in map(str.casefold, names),
            any(are_quadratures(first, second) for first in named for second in named),
            len({name for name in named if name and name[0] not in "(["}),
        )

    best = max(headers, key=merit, default=None)
    # A spreadsheet pads a title with separators, which names one column only.
    return best if best and (len(numbers) == 1 or any(best[1:])) else None


def _guess_names(above: Sequence[str], widths: range, first_cell: str) -> list[str] | None:
    """From a comment, as `numpy.savetxt` writes its header, or from a line that is not parted as the rows are."""
    last = next((line for line in reversed(above) if line.strip()), "")
    for delimiter in ";", "\t", ",", "|", SPACES:
        for start in "", f'""{delimiter}' * (first_cell.strip('"') == "1"):  # R gives its row numbers no name
            names = _as_names(start + last.strip().lstrip("#%/! "), delimiter, widths)
            if names and (is_comment(last) or named_quadratures(names)):
                return names
    return None


def _as_names(line: str, delimiter: str, widths: range) -> list[str] | None:
    """Rows may leave out their last cells, as LabVIEW's do its comment. A title has no such row of short names."""
    if delimiter == SPACES:
        line = re.sub(r"(?<=\S) (?=[(\[])", "", line)  # a unit belongs to the name before it
    names = [name.strip() for name in split_cells(line, delimiter)]
    extra = names[widths[-1] :]
    is_longer = delimiter != SPACES and all(re.fullmatch(_NAME, name) for name in names if name)
    fits = len(names) in widths or extra == [""] or (extra and (is_longer or names[0] == "X_Value"))
    return names + [""] * (widths[-1] - len(names)) if fits else None
