"""Which findings leave no secret, and what the user can do about each. docs/premises.md has the table."""

from collections.abc import Iterator, Set

from common.model.calibration import Direction
from common.model.report import Notice
from common.secret.statements import Findings, Statements
from common.signal.bases import MOST_SHARE, Fault

MAX_SPOILT_SHARE = 2e-4  # of a site's samples, for each of: clipped, filled in, cut off
MAX_DEPARTURE = 5e-3
MAX_DEPENDENCE_BITS = 3e-3  # a sample, of the modulation
_MAX_CUT_VARIANCE = 0.015  # the share that a cut of MAX_SPOILT_SHARE seems to hide


def broken_premises(statements: Statements, directions: Set[Direction]) -> tuple[Notice, ...]:
    """`directions` are those of the calibrations. Light tails follow from several other faults, so they come last."""
    sites = {"Alice": (statements.alice, "direct" in directions), "Bob": (statements.bob, "reverse" in directions)}
    notices = (_at_site(site, found, sends, bool(statements.bends)) for site, (found, sends) in sites.items())
    if broken := tuple(notice for at_site in notices for notice in at_site):
        return broken
    cut = [
        f"{site}'s samples"
        for site, (found, _) in sites.items()
        if found.cut_share > MAX_SPOILT_SHARE or found.cut_variance > _MAX_CUT_VARIANCE
    ]
    if not cut and any(statements.picked_share(direction) > MAX_SPOILT_SHARE for direction in directions):
        cut.append("the receiver's samples")
    if statements.bob_moments and statements.bob_moments.residual_cut_variance > _MAX_CUT_VARIANCE:
        cut.append("the receiver's noise")
    if not cut:
        return ()
    text = (
        f"the tails of {' and of '.join(cut)} are cut, as by saturation or by removing outliers or loud blocks, and "
        "that could hide the eavesdropper's noise; choose no exclusion by a sample's value, or lower the gain"
    )
    return (_notice("trimmed", text),)


def unfit_bases(fault: Fault) -> tuple[Notice, ...]:
    if not fault:
        return ()
    found = f"are over {MOST_SHARE:.0%} the same" if fault == Fault.UNBALANCED else "follow a pattern"
    text = (
        f"the receiver's bases {found}, so the eavesdropper could foresee them and hide her noise in the other "
        "quadrature; draw each afresh from a fair random source, and exclude any symbols whose basis is fixed"
    )
    return (_notice("bases", text),)


def _notice(code: str, text: str) -> Notice:
    return Notice(code=f"no_secret_{code}", message=f"no secret: {text}")


def _at_site(site: str, found: Findings, transmits: bool, is_declared: bool) -> Iterator[Notice]:
    if found.is_replay:
        yield _notice(
            "replayed",
            f"{site}'s samples repeat those of an earlier batch, or the bases do, as when a generator replays one "
            "buffer; draw them afresh each time, and do not use the secret of the batch that this node's log names",
        )
    if found.repeated_share and transmits and is_declared:
        yield _notice(
            "repeated",
            f"about {100 * found.repeated_share:.2g}% of {site}'s symbols come more than once, in runs or at a fixed "
            "period; draw every symbol afresh, and exclude any preamble and pilots",
        )
    elif found.repeated_share:
        remedy = "draw fresh modulation for every symbol, and exclude" if transmits else "exclude the copies and"
        yield _notice(
            "repeated",
            f"about {100 * found.repeated_share:.3g}% of {site}'s samples lie in runs that come more than once, as "
            f"from a generator that loops or a buffer that was read again; {remedy} any preamble",
        )
    if found.filled_share > MAX_SPOILT_SHARE:
        yield _notice(
            "constant",
            f"about {found.filled_share:.3%} of {site}'s samples are constant, interpolated or quieter than the "
            "vacuum, as when a recorder fills gaps with zeros, and that could hide the eavesdropper's noise; "
            "exclude the gaps by the recorder's own account of them",
        )
    if found.departure > MAX_DEPARTURE and is_declared:
        yield _notice(
            "not_as_declared",
            f"some of {site}'s symbols are no points of the declared constellation, or its points come at other "
            "frequencies, so the calibration gives no bound on the eavesdropper; check modulation, hand in the symbols "
            "as they were drawn, and exclude any pilots",
        )
    elif found.departure > MAX_DEPARTURE:
        yield _notice(
            "not_gaussian",
            f"the modulation in {site}'s samples is not Gaussian, or differs between I and Q, so the calibration gives "
            "no bound on the eavesdropper; for PSK or QAM, declare it as modulation; for another constellation, leave "
            "the calibration out and give eve_bits_per_sample from an analysis of it; and exclude any pilots",
        )
    if found.clipped_share > MAX_SPOILT_SHARE:
        yield _notice(
            "clipped",
            f"{found.clipped_share:.3%} of {site}'s samples are clipped, and above {MAX_SPOILT_SHARE:.2%} saturation "
            "could hide the eavesdropper's noise; lower the gain, so that the range holds 5 deviations each way",
        )
    if (
        transmits
        and not found.repeated_share
        and (bits := found.dependence_bits + found.echo_bits) > MAX_DEPENDENCE_BITS
    ):
        yield _notice(
            "correlated",
            f"the modulation in {site}'s samples is correlated in time or drifts in power, by {bits:.3g} bit a sample; "
            "draw every symbol afresh from one distribution, and exclude any pilots",
        )
