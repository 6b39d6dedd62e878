"""From what a block's batches have made public to the length of its secret. Both ends compute it alike."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from common.model.calibration import Calibration
from common.model.errors import InputError
from common.model.report import ChannelReport, Notice
from common.secret.combination import combined_bound
from common.secret.estimation import ChannelBound, bound_channel
from common.secret.finite_size import finite_size_terms
from common.secret.length import Evidence
from common.secret.part import Part

_EMPTY = Notice(code="no_secret", message="no secret: none of the block's batches can be used")


@dataclass(frozen=True)
class Assessment:
    """`calibration` is the one that gave a lone batch its bound: the worse, where each site has its own."""

    evidence: Evidence
    channel: ChannelReport | None
    calibration: Calibration | None = None


def assess_block(parts: Sequence[Part], penalty: float, own_leak: int, refusals: tuple[Notice, ...]) -> Assessment:
    """Raises InputError for calibrations that cannot be right."""
    eve_bits, channel = combined_bound(parts, penalty)
    return Assessment(_evidence(parts, eve_bits, penalty, own_leak, refusals or (() if parts else (_EMPTY,))), channel)


def assess_alone(part: Part) -> Assessment:
    """A block of one that nobody could have chosen otherwise, whose plane may therefore follow its samples.

    The largest of the sites' bounds counts. Raises InputError for a calibration that cannot be right.
    """
    refusals = part.refusals
    try:
        bounds = {calibration: _bound(calibration, part) for calibration in part.calibrations}
    except InputError:
        if not refusals:
            raise
        return Assessment(_evidence([part], part.entropy_bits, 0, 0, refusals), None)  # nothing bounds her
    eve_bits = max([part.eve_bits_per_sample or 0, *(each.eve_bits_per_sample for each in bounds.values())])
    worse = max(bounds, key=lambda each: bounds[each].eve_bits_per_sample, default=None)
    evidence = _evidence([part], eve_bits * part.samples, 0, 0, refusals)
    return Assessment(evidence, _channel(bounds[worse]) if worse else None, worse)


def _evidence(
    parts: Sequence[Part], eve_bits: float, penalty: float, own_leak: int, refusals: tuple[Notice, ...]
) -> Evidence:
    costs, of_parts = {"eavesdropper": eve_bits}, [part.costs for part in parts]
    for name in ("correlation_in_time", "filled_samples", "failed_frames", "constellation"):
        if (cost := math.fsum(each[name] for each in of_parts)) or name == "correlation_in_time":
            costs[name] = cost
    return Evidence(
        samples=sum(part.samples for part in parts),
        entropy_bits=sum(part.entropy_bits for part in parts),
        leaked_bits=sum(part.leaked_bits for part in parts) + own_leak,
        costs=costs | finite_size_terms([(part.alphabet, part.samples) for part in parts], penalty),
        refusals=refusals,
        is_estimate=any(part.declaring for part in parts),
    )


def _channel(bound: ChannelBound) -> ChannelReport:
    return ChannelReport(
        transmittance=bound.estimate.transmittance,
        excess_noise=bound.estimate.excess_noise,
        worst_transmittance=bound.worst.transmittance,
        worst_excess_noise=bound.worst.excess_noise,
        eve_bits_per_sample=bound.eve_bits_per_sample,
    )


def _bound(calibration: Calibration, part: Part) -> ChannelBound:
    try:
        return bound_channel(calibration, part.moments(calibration))
    except InputError as error:
        if calibration.declaration:  # Bob has its points, so the roles are right
            raise
        hint = ""
        swapped = calibration.model_copy(
            update={"direction": "direct" if calibration.direction == "reverse" else "reverse"}
        )
        with contextlib.suppress(InputError):
            # More noise than an intercept-resend attack adds is no fit, only a wrong unit.
            if bound_channel(swapped, part.moments(swapped)).estimate.excess_noise < 2:
                receiver = "Bob" if swapped.direction == "direct" else "Alice"
                hint = (
                    f". The roles look swapped: the calibration fits if {receiver}'s samples are the receiver's. Swap "
                    f"the sites' files or set direction to {swapped.direction}, and between nodes use fresh samples, "
                    "since these have been published on"
                )
        raise InputError(error.message + hint, error.code) from None
