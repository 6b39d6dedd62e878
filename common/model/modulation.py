"""The names of the modulations that a calibration may declare, and what each needs of the link."""

import math
import re
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, ValidationInfo

GAUSSIAN = "gaussian"
MOST_PSK_POINTS, MOST_QAM_POINTS = 256, 4096
MOST_DISCRETE_VA = 100  # the states' Fock space grows with it, and no constellation gives a key that far up
_MOST_SHAPING = 100
_NAME = re.compile(r"psk:([0-9]{1,9})|qam:([0-9]{1,9})(?::((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?))?")
_LONGEST_NAME = 40


class Declaration(NamedTuple):
    """`order` points on a circle, or at odd x and y with probabilities in proportion to exp(-shaping (x^2 + y^2))."""

    is_psk: bool
    order: int
    shaping: float = 0.0


def declaration_of(name: str) -> Declaration | None:
    """None for Gaussian modulation. Raises ValueError."""
    if name == GAUSSIAN:
        return None
    if len(name) > _LONGEST_NAME or not (parts := _NAME.fullmatch(name)):
        raise ValueError("must be gaussian, psk:M, qam:M, or qam:M:NU with NU from 0")
    order, shaping = int(parts[1] or parts[2]), float(parts[3] or 0)
    if parts[1] and not 3 <= order <= MOST_PSK_POINTS:
        raise ValueError(f"psk:M needs an M from 3 to {MOST_PSK_POINTS}")
    if parts[2] and not (4 <= order <= MOST_QAM_POINTS and order % 2 == 0 and math.isqrt(order) ** 2 == order):
        raise ValueError(f"qam:M needs the square of an even number, from 4 to {MOST_QAM_POINTS}, such as 16 or 256")
    if shaping > _MOST_SHAPING:
        raise ValueError(f"qam:M:NU needs a NU of at most {_MOST_SHAPING}")
    return Declaration(bool(parts[1]), order, shaping)


def _checked(name: str, earlier: ValidationInfo) -> str:
    name, fields = name.strip().lower(), earlier.data
    if declaration_of(name) is None:
        return name
    if fields.get("detection") == "homodyne" or fields.get("direction") == "direct":
        raise ValueError("a constellation needs heterodyne detection and the direction reverse, so it must be gaussian")
    va = fields.get("va", 0)
    if (va[1] if isinstance(va, tuple) else va) > MOST_DISCRETE_VA:
        raise ValueError(f"a constellation needs a va of at most {MOST_DISCRETE_VA}, so it must be gaussian")
    return name


# For a field that follows `va`, `detection` and `direction`.
Modulation = Annotated[str, AfterValidator(_checked)]
