"""From a batch's accounts and the two sites' statements to the length of its secret. Both ends compute it alike."""

import contextlib
from dataclasses import dataclass

from common.model.calibration import Calibration
from common.model.errors import InputError
from common.model.report import ChannelReport, Report
from common.protocol.state import BatchState
from common.secret.estimation import ChannelBound, bound_channel
from common.secret.length import Evidence
from common.secret.premises import broken_premises
from common.secret.statements import Statements


@dataclass(frozen=True)
class Assessment:
    """`calibration` is the one that gave `bound`: the worse, where each site has its own."""

    evidence: Evidence
    calibration: Calibration | None
    bound: ChannelBound | None

    @property
    def channel(self) -> ChannelReport | None:
        if self.bound is None:
            return None
        return ChannelReport(
            transmittance=self.bound.estimate.transmittance,
            excess_noise=self.bound.estimate.excess_noise,
            worst_transmittance=self.bound.worst.transmittance,
            worst_excess_noise=self.bound.worst.excess_noise,
            eve_bits_per_sample=self.bound.eve_bits_per_sample,
        )


def assess(state: BatchState, report: Report, statements: Statements) -> Assessment:
    """The largest of the sites' bounds counts. Raises InputError for a calibration that cannot be right."""
    assert state.plan is not None
    framed, accounts = state.framed(), list(state.accounts.values())
    broken = broken_premises(statements, {calibration.direction for calibration in state.calibrations})
    try:
        bounds = {calibration: _bound(calibration, statements, framed.counts) for calibration in state.calibrations}
        eve_bits = max(
            [state.options.eve_bits_per_sample or 0, *(each.eve_bits_per_sample for each in bounds.values())]
        )
    except InputError:
        if not broken:
            raise
        bounds, eve_bits = {}, report.entropy_bits / framed.total  # the samples are at fault, and nothing bounds her
    calibration = max(bounds, key=lambda each: bounds[each].eve_bits_per_sample, default=None)
    alphabet = state.plan.scheme.alphabet(max(len(account.levels) for account in accounts), state.samples_per_symbol)
    sites = statements.alice, statements.bob
    excess = sum(account.excess_bits for account in accounts if account.state == "verified")
    evidence = Evidence(
        samples=framed.total,
        alphabet=alphabet,
        entropy_bits=report.entropy_bits,
        leaked_bits=report.leaked_bits,
        eve_bits_per_sample=eve_bits,
        excess_bits=excess + max(site.echo_bits for site in sites) * framed.total,
        filled_share=sum(site.filled_share for site in sites),
        failed_frames=report.frames.failed,
        broken_premises=broken,
    )
    return Assessment(evidence, calibration, bounds[calibration] if calibration else None)


def _bound(calibration: Calibration, statements: Statements, counts: tuple[int, int]) -> ChannelBound:
    try:
        return bound_channel(calibration, statements.moments(counts, calibration.direction))
    except InputError as error:
        hint = ""
        swapped = calibration.model_copy(
            update={"direction": "direct" if calibration.direction == "reverse" else "reverse"}
        )
        with contextlib.suppress(InputError):
            # More noise than an intercept-resend attack adds is no fit, only a wrong unit.
            if bound_channel(swapped, statements.moments(counts, swapped.direction)).estimate.excess_noise < 2:
                receiver = "Bob" if swapped.direction == "direct" else "Alice"
                hint = (
                    f". The roles look swapped: the calibration fits if {receiver}'s samples are the receiver's. Swap "
                    f"the sites' files or set direction to {swapped.direction}, and between nodes use fresh samples, "
                    "since these have been published on"
                )
        raise InputError(error.message + hint, error.code) from None
