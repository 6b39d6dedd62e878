"""Decide which columns of a table are the samples. Text and binary tables follow the same rules."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from numpy.typing import NDArray

from common.model.errors import InputError
from common.samples.flaws import advice, find_flaws
from common.samples.messages import ambiguous, idle, listing, quote

_QUADRATURES = [
    ("i", "q"),
    ("re", "im"),
    ("r", "i"),
    ("real", "imag"),
    ("real", "imaginary"),
    ("inphase", "quadrature"),
    ("x", "p"),
    ("q", "p"),
]
_NOT_A_QUADRATURE = {"alice", "bob", "tx", "rx", "time", "index", "basis", "sent", "received"}
_BY_INDEX = "index:"


@dataclass(frozen=True)
class Column:
    """`index` counts from 0 in the file. `values` gives some of a real column, and None for a complex one."""

    index: int
    name: str
    values: Callable[[], NDArray[Any] | None]


def choose_columns(
    columns: Sequence[Column], wanted: str | None, *, names_are_sure: bool = True, beside: str = ""
) -> list[Column]:
    """One column, or the two that hold I and Q. `beside` tells of others, which hold no plain numbers."""
    if wanted is not None:
        return _named(columns, wanted)
    if len(columns) == 1 and not beside:
        return list(columns)
    values = [column.values() for column in columns]
    flaws = find_flaws(values)
    usable = [column for column, flaw in zip(columns, flaws, strict=True) if not flaw]
    real = [column for column, flaw, held in zip(columns, flaws, values, strict=True) if not flaw and held is not None]
    pair = [real[at] for at in named_quadratures([column.name for column in real])]
    words = {word for column in real for word in _words(column.name)}
    is_named_otherwise = not pair and names_are_sure and words
    if not pair and len(real) == len(usable) == 2 and not words & _NOT_A_QUADRATURE:
        pair = real
    leaves_no_choice = len(usable) == len(columns) == 1 or (pair and len(columns) == 2 and not is_named_otherwise)
    if leaves_no_choice and (names_are_sure or not beside):  # words with no header may be damaged numbers
        return pair or usable
    choices = [_selector(columns, column) for column, flaw in zip(columns, flaws, strict=True) if not flaw]
    shown = listing([_list([column]) + (flaw and f" is {flaw}") for column, flaw in zip(columns, flaws, strict=True)])
    raise ambiguous(
        f"has {len(columns)} column{'s' * (len(columns) > 1)} of numbers{beside and f' beside {beside}'}: {shown}"
        + advice("column", choices, [_selector(columns, column) for column in pair])
    )


def named_quadratures(names: Sequence[str]) -> tuple[int, ...]:
    """The places of I and of Q, if the names leave no choice."""
    pairs = [pair for pair in permutations(range(len(names[:20])), 2) if are_quadratures(*(names[at] for at in pair))]
    return pairs[0] if len(pairs) == 1 else ()


def are_quadratures(first: str, second: str) -> bool:
    """Whether the names differ only as I does from Q, as `bob_I (V)` and `bob_Q (V)` do."""
    ours, theirs = _words(first), _words(second)
    differences = [pair for pair in zip(ours, theirs, strict=False) if pair[0] != pair[1]]
    return len(ours) == len(theirs) and len(differences) == 1 and differences[0] in _QUADRATURES


def split_pair(wanted: str) -> list[str]:
    """The two halves of `I+Q`; anything else comes back whole."""
    halves = [half.strip() for half in re.split("[+,]", wanted)]
    return halves if len(halves) == 2 and all(halves) else [wanted]


def _named(columns: Sequence[Column], wanted: str) -> list[Column]:
    halves = [wanted] if _matches(columns, wanted) else split_pair(wanted)
    matches = [_matches(columns, name) for name in halves]
    if len(columns) == 1 and not (columns[0].name or wanted.removeprefix(_BY_INDEX).isdecimal()):
        raise idle("column", "holds one vector, with no name")
    for name, found in zip(halves, matches, strict=True):
        if not found:
            raise InputError(f"has no column of numbers {quote(name)}, only {_list(columns)}", "invalid_option")
    for name, found in zip(halves, matches, strict=True):
        if len(found) > 1:
            meant = "+".join(f"{_BY_INDEX}{each[0].index}" for each in matches)
            clash = "is both a name and an index" if name.isdecimal() else "names several columns"
            raise ambiguous(f"{quote(name)} {clash}: {_list(found)}; choose by index, such as --column {meant}")
    chosen = [found[0] for found in matches]
    if len(chosen) == 2 and (chosen[0] is chosen[1] or any(column.values() is None for column in chosen)):
        raise InputError(f"--column {quote(wanted)} must name two different real columns", "invalid_option")
    return chosen


def _matches(columns: Sequence[Column], name: str) -> list[Column]:
    """Those of that name, and then the one of that index."""
    named = [column for column in columns if column.name == name] or [
        column for column in columns if column.name.casefold() == name.casefold()
    ]
    return named + [one for one in columns if str(one.index) == name.removeprefix(_BY_INDEX) and one not in named]


def _selector(columns: Sequence[Column], column: Column) -> str:
    """A value of --column that picks this one alone. On the command line, a comma parts the two sites."""
    names = [column.name] if re.fullmatch(r"\w[\w .()\[\]/-]{0,59}(?<! )", column.name) else []
    sure = (name for name in [*names, str(column.index)] if _matches(columns, name) == [column])
    return next(sure, f"{_BY_INDEX}{column.index}")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"\bin[- _]phase", "inphase", spaced))


def _list(columns: Sequence[Column]) -> str:
    return listing(
        [f"{column.index} ({quote(column.name)})" if column.name else str(column.index) for column in columns]
    )
