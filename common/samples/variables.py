"""Decide which array of a container holds the samples."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.errors import InputError
from common.samples.arrays import check_shape, is_numeric, real_vector, select
from common.samples.columns import named_quadratures, split_pair
from common.samples.flaws import advice, find_flaws
from common.samples.messages import ambiguous, empty, listing, quote, unreadable
from common.samples.model import Parts, Request

_JUDGED_VALUES = 1 << 24  # so many are loaded just to word a refusal


@dataclass(frozen=True)
class Variable:
    """An array as its container lists it. `load` is called only after the shape has been checked."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Parts]


@dataclass(frozen=True)
class Unusable:
    """An item that cannot be samples. `what` completes "it is ..."."""

    name: str
    what: str


Item = Variable | Unusable


def listed(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Parts]) -> Item:
    return Variable(name, shape, dtype, load) if is_numeric(dtype) else Unusable(name, f"of type {dtype.name}")


def read_variable(items: Sequence[Item], request: Request) -> Parts:
    """The vectors of the one array that can be meant, or of the two that `I+Q` names."""
    if request.variable is None:
        chosen = [_only(items)]
    else:
        names = [request.variable] if _matches(items, request.variable) else split_pair(request.variable)
        chosen = [_named(items, name) for name in names]
    for variable in chosen:
        check_shape(variable.shape, variable.dtype)
    vectors = tuple(part for one in chosen for part in select(one.load(), request.column, judges=not request.indices))
    is_guess = len(items) > 1 and request.variable is None and request.column is None and not request.indices
    if is_guess and (flaw := find_flaws([real_vector(vectors)])[0]):
        raise ambiguous(f"holds {_list(items)}, and {quote(chosen[0].name)} is {flaw}{advice('variable', [])}")
    if len(chosen) == 2 and (chosen[0] is chosen[1] or len(vectors) != 2 or len(vectors[0]) != len(vectors[1])):
        raise InputError(f"I and Q must be two real vectors of one length, not {_list(chosen)}", "invalid_option")
    return vectors


def _only(items: Sequence[Item]) -> Variable:
    variables = [item for item in items if isinstance(item, Variable)]
    # A scalar beside an array is a setting, such as the sample rate.
    candidates = [variable for variable in variables if math.prod(variable.shape) > 1]
    if not candidates and len(variables) == len(items):
        candidates = variables
    if len(candidates) > 1:
        is_small = sum(math.prod(variable.shape) for variable in candidates) <= _JUDGED_VALUES
        flaws = find_flaws([_real_values(variable) if is_small else None for variable in candidates])
        shown = [_list([one]) + (flaw and f" is {flaw}") for one, flaw in zip(candidates, flaws, strict=True)]
        names = [one.name for one, flaw in zip(candidates, flaws, strict=True) if not flaw]
        pair = [names[at] for at in named_quadratures(names)]
        raise ambiguous(f"holds {len(candidates)} arrays: {listing(shown)}{advice('variable', names, pair)}")
    if not candidates:
        raise unreadable(f"holds no array of numbers, only {_list(items)}") if items else empty()
    return candidates[0]


def _real_values(variable: Variable) -> NDArray[Any] | None:
    with contextlib.suppress(InputError):
        check_shape(variable.shape, variable.dtype)
        return real_vector(select(variable.load(), None))
    return None


def _named(items: Sequence[Item], name: str) -> Variable:
    found = _matches(items, name)
    if not found:
        raise InputError(f"has no variable {quote(name)}; it holds {_list(items) or 'nothing'}", "invalid_option")
    if len(found) > 1:
        raise ambiguous(f"has several arrays called {quote(name)}: {_list(found)}; give --variable a full name")
    if isinstance(found[0], Unusable):
        raise unreadable(f"{quote(name)} cannot be read: it is {found[0].what}")
    return found[0]


def _matches(items: Sequence[Item], name: str) -> list[Item]:
    """By full name, or else by its end. MATLAB writes `run.x` for what HDF5 calls `/run/x`."""
    path = "/" + name.replace(".", "/").strip("/")
    paths = [("/" + item.name.replace(".", "/"), item) for item in items]
    return (
        [item for item in items if item.name == name]
        or [item for full, item in paths if full == path]
        or [item for full, item in paths if full.endswith(path)]
    )


def _list(items: Sequence[Item]) -> str:
    return listing([f"{quote(item.name)} ({_describe(item)})" for item in items])


def _describe(item: Item) -> str:
    return item.what if isinstance(item, Unusable) else " x ".join(map(str, item.shape)) or "a scalar"
