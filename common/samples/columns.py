"""Decide which columns of a table are the samples. Text and binary tables follow the same rules."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.errors import InputError
from common.samples.messages import ambiguous, listing, quote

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
_NOT_A_QUADRATURE = {"alice", "bob", "tx", "rx", "time", "index"}


@dataclass(frozen=True)
class Column:
    """`index` counts from 0 in the file. `first_values` gives the top of the column, to tell a time axis by."""

    index: int
    name: str
    is_complex: bool
    first_values: Callable[[], NDArray[Any]]


def choose_columns(columns: Sequence[Column], wanted: str | None, *, names_are_sure: bool = True) -> list[Column]:
    """One column, or the two that hold I and Q. Names taken from a comment are not sure to be names."""
    if wanted is not None:
        return _named(columns, wanted)
    if len(columns) == 1:
        return list(columns)
    if len(columns) == 2 and not any(column.is_complex for column in columns):
        first, second = columns
        for pair in [first, second], [second, first]:
            if are_quadratures(pair[0].name, pair[1].name):
                return pair
        words = {*_words(first.name), *_words(second.name)}
        named_otherwise = words if names_are_sure else words & _NOT_A_QUADRATURE
        if not named_otherwise and _is_axis(first.first_values()) == _is_axis(second.first_values()):
            return [first, second]
    raise ambiguous(
        f"has {len(columns)} columns: {_list(columns)}; choose one with --column NAME or INDEX, "
        f"or I and Q with, say, --column {columns[-2].index}+{columns[-1].index}"
    )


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
    chosen = []
    for name in [wanted] if _matches(columns, wanted) else split_pair(wanted):
        found = _matches(columns, name)
        if len(found) > 1:
            raise ambiguous(f"has several columns called {quote(name)}: {_list(found)}; give --column an index")
        if not found:
            raise InputError(
                f"has no column of numbers {quote(name)}; --column can be {_list(columns)}", "invalid_option"
            )
        chosen += found
    if len(chosen) == 2 and (chosen[0] is chosen[1] or any(column.is_complex for column in chosen)):
        raise InputError(f"--column {quote(wanted)} must name two different real columns", "invalid_option")
    return chosen


def _matches(columns: Sequence[Column], name: str) -> list[Column]:
    return (
        [column for column in columns if str(column.index) == name]
        or [column for column in columns if column.name == name]
        or [column for column in columns if column.name.casefold() == name.casefold()]
    )


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"\bin[- _]phase", "inphase", spaced))


def _is_axis(values: NDArray[Any]) -> bool:
    """Whether these count or tell the time. A few values of noise may rise by chance, but not evenly."""
    if len(values) < 3:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values.astype(np.float64))
        if len(values) < 16:
            return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _list(columns: Sequence[Column]) -> str:
    return listing(
        [f"{column.index} ({quote(column.name)})" if column.name else str(column.index) for column in columns]
    )
