"""Cut a line into cells, and turn cells into numbers."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic_core import SchemaValidator, ValidationError, core_schema

from common.model.errors import InputError
from common.samples.messages import ambiguous, quote, unreadable

CellKind = Literal["number", "damaged", "empty", "text"]
SPACES = " "  # as a delimiter: any run of white space
MAX_CELL = 1000

_REAL = r"(?:(?:\d++(?:\.\d*+|,\d++)?|[.,]\d++)(?:[ed][+-]?\d++)?|nan|inf(?:inity)?)"
_COMPLEX = rf"(?:[+-]?{_REAL} *(?:\+?[+-]) *|[+-]?){_REAL}[ij]"
_NUMBER = re.compile(rf"[+-]?{_REAL}|{_COMPLEX}|\( *{_COMPLEX} *\)", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|n\.a\.|null|none|nil|missing|err(or)?|overflow|overload|#.*|[-?*.\u2013\u2014]{1,2}", re.I)
_DATE_OR_SETTING = re.compile(r"[:=]|\d{4}-\d\d-\d\d|\d\d?[./-]\d\d?[./-]\d{4}\b|\d/\d\d?/\d")
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
# Rounds as `float` does, and is several times faster on long numbers.
_FLOATS = SchemaValidator(core_schema.list_schema(core_schema.float_schema(), fail_fast=True))


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [quoted or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)] if '"' in line else line.split()
    if '"' in line:
        try:
            return next(csv.reader([line.rstrip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            pass  # the stray quote stays in its cell, which is then no number
    return line.split(delimiter)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return len(cell) <= MAX_CELL and _NUMBER.fullmatch(cell.strip()) is not None


def is_complex(cell: str) -> bool:
    return cell.strip().rstrip(") ")[-1:] in ("i", "j", "I", "J") and is_number(cell)


def kind_of(cell: str) -> CellKind:
    """A damaged cell is no number, but more like one than like a name: `1.2.3`, `n/a`, `0.5 V`, `ca. 1.5`."""
    cell = cell.strip()[: MAX_CELL + 1]
    if not cell:
        return "empty"
    if is_number(cell):
        return "number"
    if _MISSING.fullmatch(cell):
        return "damaged"
    words = re.findall(r"[^\W\d_]{2,}", cell)
    if len(words) > 1 or _DATE_OR_SETTING.search(cell):
        return "text"
    starts_as_number = re.match(r"\W*\d", cell) and not any(len(word) > 3 for word in words)
    return "damaged" if starts_as_number or re.search(r"\d[.,]\d", cell) else "text"


@dataclass(frozen=True)
class Notation:
    """How the numbers of a file are written. It is settled by the first lines, and the rest must keep to it."""

    decimal_comma: bool
    is_complex: bool

    @property
    def dtype(self) -> type[np.float64] | type[np.complex128]:
        return np.complex128 if self.is_complex else np.float64

    def convert(self, cells: Sequence[str]) -> NDArray[Any]:
        """Raises ValueError if any cell is not a number. Works on all cells at once, for speed."""
        if not cells:
            return np.empty(0, self.dtype)
        text = "\n".join(cells)
        if "_" in text or ("." if self.decimal_comma else ",") in text:
            raise ValueError("not a number")
        respelled = text.replace(",", ".").replace("d", "e").replace("D", "e")
        cells = cells if respelled == text else respelled.split("\n")
        return _to_complex(cells) if self.is_complex else _to_floats(cells)

    def fault(self, cell: str, place: str) -> InputError | None:
        """Why `convert` refuses this cell, if it does."""
        try:
            self.convert([cell])
        except ValueError:
            shown = f"{place}: {quote(cell.strip())}"
            if not cell.strip():
                return unreadable(f"{place}: a value is missing")
            if is_complex(cell) and not self.is_complex:
                return ambiguous(f"{shown} is complex, but the first values are real")
            if is_number(cell) and ("." if self.decimal_comma else ",") in cell:
                return ambiguous(f"{shown} has another decimal mark than the first values; use one throughout")
            if re.search(r"\d[.,\s']\d{3}[.,]\d", cell[:MAX_CELL]):
                return unreadable(f"{shown} is not a number; save the file without thousands separators")
            return unreadable(f"{shown} is not a number")
        return None


def _to_floats(cells: Sequence[str]) -> NDArray[np.float64]:
    try:
        return np.fromiter(_FLOATS.validate_python(cells), np.float64, len(cells))
    except ValidationError:  # `float` also knows the digits of other scripts
        return np.fromiter(map(float, cells), np.float64, len(cells))


def _to_complex(cells: Sequence[str]) -> NDArray[np.complex128]:
    text = "\n".join(map(str.strip, cells)).lower().replace("i", "j").replace("+-", "-").replace("++", "+")
    if "n" in text:
        text = text.replace("jnfjnjty", "inf").replace("jnf", "inf")
    if " " in text:
        text = text.replace(" +", "+").replace("+ ", "+").replace(" -", "-").replace("- ", "-").replace(" )", ")")
    # Python takes a bare `j` for 1j, and `(2)` for 2, which an accountant writes for -2.
    if re.search(r"j(?<![\d.fn]j)", text) or re.search(r"\)(?<!j\))", text):
        raise ValueError("not a number")
    return np.fromiter(map(complex, text.split("\n")), np.complex128, len(cells))


def find_notation(cells: Sequence[tuple[int, str]], commas_are_decimal: bool) -> Notation:
    """From the first cells, each after its line number. Where semicolons part the columns, commas are decimal."""
    numbers = [(line, cell.strip()) for line, cell in cells if is_number(cell)]
    with_comma = [item for item in numbers if "," in item[1]]
    with_point = [item for item in numbers if "." in item[1]]
    decimal_comma = len(with_comma) > len(with_point)
    marked = with_comma if decimal_comma else with_point
    if marked and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked):
        # A point is decimal, unless whole numbers such as 998 run up to 1.002.
        hundreds = any(re.fullmatch(r"[+-]?[1-9]\d\d", cell) for _, cell in numbers)
        if not commas_are_decimal if decimal_comma else hundreds:
            raise ambiguous(
                f"line {marked[0][0]}: {quote(marked[0][1])} is ambiguous: it may have a decimal mark or a thousands "
                "separator; save the file with decimal points and without thousands separators"
            )
    return Notation(decimal_comma, any(is_complex(cell) for _, cell in numbers))
