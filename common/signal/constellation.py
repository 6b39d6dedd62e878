"""Tell a site whose samples take only a few values, or whose I or Q never moves, from a Gaussian one."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from common.model.report import Notice, Report
from common.model.selection import Selection

Parity = Literal["even", "odd"]

NOT_GAUSSIAN = Notice(
    code="modulation_not_gaussian",
    message="the transmitter's samples take only a few values, so the modulation is not Gaussian: declare it in the "
    "calibration, as modulation = psk:M, qam:M or qam:M:NU, or else remove the calibration and give "
    "eve_bits_per_sample from an analysis of this modulation",
)

_PROBE = np.sort(np.arange(4096) * (math.sqrt(5) - 1) / 2 % 1)  # not evenly spaced, as pilots are
_FEW, _FEW_IF_EVEN = 8, 32  # values in a quadrature; an ADC's are far from equally frequent
_FEWEST_PROBED = 100
_POOR_DATA = "no_correlation", "misaligned", "snr_too_low", "batch_too_short", "no_frame_verified", "no_yield"


@dataclass(frozen=True)
class Constellation:
    is_discrete: bool = False
    constant: Parity | None = None

    @classmethod
    def of(cls, samples: NDArray[Any], usable: Selection) -> "Constellation":
        if usable.total < _FEWEST_PROBED:
            return cls()
        positions = usable.positions((_PROBE * usable.total).astype(np.int64))
        halves = (samples[positions[positions % 2 == parity]] for parity in (0, 1))
        even, odd = (np.unique(half, return_counts=True)[1] for half in halves)
        probed = [counts for counts in (even, odd) if counts.sum() >= _FEWEST_PROBED]
        is_discrete = all(map(_are_few, probed))
        if len(probed) < 2 or (len(even) == 1) == (len(odd) == 1):
            return cls(is_discrete)
        return cls(is_discrete, "even" if len(even) == 1 else "odd")


def _are_few(counts: NDArray[np.int64]) -> bool:
    return len(counts) <= _FEW or (len(counts) <= _FEW_IF_EVEN and bool(counts.max() < 2 * counts.min()))


def explained(report: Report, alice: Constellation, constant_at_bob: Parity | None) -> Report:
    """The final report, with what in the sites' samples has cost it the key or a part of it."""
    causes = [
        Notice(
            code="constant_quadrature",
            message=f"{site}'s {parity} samples ({'I' if parity == 'even' else 'Q'}) are constant: "
            "exclude that quadrature, or drop it at both sites",
        )
        for site, parity in (("Alice", alice.constant), ("Bob", constant_at_bob))
        if parity
    ]
    if alice.is_discrete:
        text = (
            "Alice's samples take only a few values, which costs much of the key: if they are the modulation, "
            "swap the roles, so that Alice has the receiver's samples"
        )
        causes.append(Notice(code="few_values", message=text))
    if report.error is None:
        report.warnings.extend(causes)
    elif report.error.code in _POOR_DATA:
        message = ". ".join(notice.message for notice in (report.error, *causes))
        report.error = Notice(code=report.error.code, message=message)
    return report
