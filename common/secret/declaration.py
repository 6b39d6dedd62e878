"""The transmitter's checks under a declared constellation, in place of those that assume a Gaussian."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from common.model.calibration import Calibration
from common.model.report import Notice
from common.model.selection import Selection
from common.secret.premises import MAX_DEPARTURE
from common.secret.statements import Findings
from common.signal.conditioning import Scaling
from common.signal.declared import Tally
from common.signal.framed import Framed
from common.signal.modulation import dependence_bits
from common.signal.placement import STRAY, Placement, probed_symbols, symbols_at

_STANDARD = Scaling((0.0, 0.0), (1.0, 1.0))


def disagreement(calibrations: Sequence[Calibration]) -> Notice | None:
    if len({calibration.declaration for calibration in calibrations}) < 2:
        return None
    names = " and ".join(calibration.modulation for calibration in calibrations)
    return _refusal(f"the two sites' calibrations name the modulations {names}: give both the one that was sent")


def mismatch(calibration: Calibration, placement: Placement, samples: NDArray[Any], usable: Selection) -> Notice | None:
    """What a glance shows, before anything is disclosed."""
    positions = probed_symbols(usable)
    symbols, name = symbols_at(samples, positions), calibration.modulation
    tally = Tally.of_symbols(placement, symbols)
    if tally.strays > tally.symbols / 2:
        return _refusal(
            f"Bob's symbols are not the points of {name}, under any gain, offset and fixed phase: check modulation, "
            "and give Bob the transmitter's symbols as they were drawn"
        )
    if tally.strays:
        first = positions[placement.labels(symbols) == STRAY][0]
        return _refusal(
            f"about {100 * tally.strays / tally.symbols:.2g}% of Bob's symbols are no points of {name}, such as the "
            f"samples {first:,} and {first + 1:,}: check modulation, and exclude any pilots"
        )
    if tally.frequency_departure > MAX_DEPARTURE:
        return _refusal(f"Bob's points do not come at the frequencies of {name}: check M and NU in modulation")
    return None


def _refusal(text: str) -> Notice:
    return Notice(code="modulation_not_as_declared", message=text)


def declared_findings(tally: Tally, snapped: Framed, va: float) -> Findings:
    """Clipping, zeros and interpolation leave strays, and any choice by value changes the frequencies. So of the
    Gaussian checks on shape, only that for held values needs a counterpart.
    """
    dependence = 0.0 if tally.strays else max(dependence_bits(snapped, _STANDARD), tally.dependence_bits)
    return Findings(filled_share=tally.held_share, departure=tally.departure(va), dependence_bits=dependence)
