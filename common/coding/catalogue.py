"""The shipped code families, and the choice of a code for a channel.

A family's `id` names it on the wire and in journals, so an id keeps its matrices for ever.

The other notes say what it needs. `level margins` and `gaussian margins` hold logit(capacity) - logit(rate)
for a long plane on that channel: one group for each of `iterations`, with one figure for each of `rates`.
A plane with k = rate x (1 - rate) x length needs `shortness` / k^(2/3) more. `serves` is the range of iteration
budgets that the family may be chosen for.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from common.coding.ldpc import MAX_BLOCKS, MAX_COPIES, MAX_Z, Code
from common.coding.protograph import Protograph
from common.kernels.arrays import Doubles
from common.kernels.bits import WORD
from common.model.errors import CvreconError

FOLDER = Path(__file__).with_name("families")
RESERVED_ID = 0xFF  # an id is one byte, and this one marks the paper's codes
_LIFT_STEP = 1.001
_FAST_Z = 1024
_LONG_PLANE = 1 << 18  # shorter planes take too little time for the circulant size to matter
_ENOUGH_COPIES = 4  # with fewer, the code has words of low weight
_ENOUGH_ITERATIONS = 30  # for some family at every capacity
_OPTIMISM = 2.0  # taken off `shortness`: short planes vary, and extension is cheaper than an unused margin

ChannelName = Literal["level", "gaussian"]


@cache
def families() -> tuple[Protograph, ...]:
    """Every shipped family, at the index of its id."""
    return read_families(FOLDER)


def family_id(family: Protograph) -> int:
    return int(family.notes["id"])


def read_families(folder: Path) -> tuple[Protograph, ...]:
    """By id. Ids count up from 0, so a gap shows that a family is lost."""

    def refusal(cause: str) -> CvreconError:
        return CvreconError(f"the code families in {folder} cannot be used: {cause}", "families_damaged")

    by_id: dict[int, Protograph] = {}
    for path in sorted(folder.glob("*.txt")):
        try:
            family = Protograph.from_text(path.stem, path.read_text(encoding="utf-8"))
        except (OSError, ValueError, KeyError, IndexError):
            raise refusal(f"{path.name} is not a family's file that can be read") from None
        if not family.notes.get("id", "").isdecimal() or family_id(family) >= RESERVED_ID:
            raise refusal(f"{path.name} needs a line `id: N`, with the first free N from 0 to {RESERVED_ID - 1}")
        if (other := by_id.setdefault(family_id(family), family)) is not family:
            raise refusal(f"{other.name}.txt and {path.name} both have id {family_id(family)}; change the newer one's")
    if missing := set(range(len(by_id) or 1)) - set(by_id):
        raise refusal(f"none has id {min(missing)}; a family is never deleted, and a new one takes the first free id")
    return tuple(by_id[index] for index in range(len(by_id)))


def choose_code(capacity: float, length: int, iterations: int, channel: ChannelName = "level") -> Code | None:
    """The code of highest rate that decodes half of all planes within `iterations`, or None if there is none.

    `channel` is the shape of the noise: that of a quantizer's bit level, or binary Gaussian.
    A budget that is too small for any code is exceeded.
    """
    capacity = min(capacity, 1 - 1e-9) if capacity > 0 else 1e-9
    offered = math.log(capacity / (1 - capacity))
    rates = [
        (1 / (1 + math.exp(-np.interp(offered, curve.needed, curve.rates))), curve.family)
        for curve in _curves(length, iterations, channel)
        if offered >= curve.needed[0]
    ]
    best = None
    for rate, family in sorted(rates, key=lambda pair: -pair[0]):
        if best and best.leak <= (1 - rate) * length:
            break
        code = code_at_rate(family, rate, length, offered - math.log(rate / (1 - rate)))
        if code and (best is None or code.leak < best.leak):
            best = code
    if best is None and 0 < iterations < _ENOUGH_ITERATIONS:
        return choose_code(capacity, length, 2 * iterations, channel)
    return best


def code_at_rate(family: Protograph, rate: float, length: int, margin: float = 0.02) -> Code | None:
    """A lift of `family` whose rate is just below `rate`, on a grid; None if the plane is too short.

    The wider the code's `margin` to capacity, the more rate is given up for circulants that decode fast.
    """
    rows, columns = family.core.shape
    if family.is_tall:
        words = rate * length / (columns - rows) / WORD
    else:
        words = (1 - rate) * length / (rows - family.punctured) / WORD
    rounded = math.floor if family.is_tall else math.ceil
    words = rounded(_LIFT_STEP ** rounded(math.log(max(words, 1e-9), _LIFT_STEP)))
    if not family.is_tall:
        words = max(words, family.max_entry)
    copies, z = _split(family, words, length, round(min(margin, 0.3), 2))
    try:
        return Code(family, length, copies, z)
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def _split(family: Protograph, words: int, length: int, margin: float) -> tuple[int, int]:
    """Copies and circulant size for a lift of about so many words, erring towards a lower rate."""
    size = np.arange(1, MAX_Z // WORD + 1)
    copies = words // size if family.is_tall else -(-words // size)
    z = size * WORD
    slowness = (80 / np.minimum(z, _FAST_Z) + 0.04 * (z > 2 * _FAST_Z)) * min(length / _LONG_PLANE, 1) ** 2
    cost = np.abs(copies * size / max(words, 1) - 1) + margin * slowness + 0.004 * (_ENOUGH_COPIES - copies).clip(0)
    best = np.argmin(cost + 10 * ((copies < family.max_entry) | (copies > MAX_COPIES) | (z * MAX_BLOCKS < length)))
    return int(copies[best]), int(z[best])


@dataclass(frozen=True)
class _Curve:
    """The capacity needed at each rate, both as logits."""

    family: Protograph
    rates: Doubles
    needed: Doubles


@lru_cache(maxsize=64)
def _curves(length: int, iterations: int, channel: ChannelName) -> list[_Curve]:
    curves = []
    for family in families():
        if f"{channel} margins" not in family.notes:
            continue
        serves, budgets, rates, table, shortness = (
            np.array(family.notes[note].replace("|", " ").split(), float)
            for note in ("serves", "iterations", "rates", f"{channel} margins", "shortness")
        )
        if serves[0] <= iterations <= serves[1]:
            margins = np.array(
                [np.interp(-1 / iterations, -1 / budgets, row) for row in table.reshape(-1, len(rates)).T]
            )
            margins *= max(budgets[0] / iterations, 1)
            margins += (shortness - _OPTIMISM).clip(0) * (rates * (1 - rates) * length) ** (-2 / 3)
            logits = np.log(rates / (1 - rates))
            curves.append(_Curve(family, logits, np.maximum.accumulate(logits + margins)))
    return curves
