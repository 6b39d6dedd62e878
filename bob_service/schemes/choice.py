"""Which scheme a batch gets, and how many estimation pairs that choice needs."""

import math

import numpy as np

from bob_service.channel.diagnosis import NoKey
from bob_service.channel.estimate import Channel
from bob_service.channel.stretches import SIGNIFICANT
from bob_service.schemes import paper
from bob_service.schemes.multidimensional import MIN_INFORMATION_BITS, MIN_SNR, MultidimensionalStrategy, from_pairs
from bob_service.schemes.multilevel import MultilevelStrategy
from bob_service.schemes.strategy import Strategy
from common.model.options import BatchOptions
from common.protocol.end import End
from common.protocol.preamble import MAX_FRAME, MIN_FRAME
from common.schemes.multidimensional.scheme import MULTIDIMENSIONAL
from common.schemes.multilevel import DISCLOSED, LEAST_CHOSEN_SNR, MULTILEVEL
from common.schemes.profiles import PROFILES, multilevel_profile, short_frame_profile
from common.schemes.scheme import InvertibleScheme
from common.secret.choice import best_coding, codings
from common.signal.entropy import excess_entropy

_PAIRS_TIMES_SNR = 2500  # measures a low SNR to 4%
_TIME_PROBE = 1 << 16  # samples
_NOTABLE_EXCESS = 0.03  # bits a sample


def wanted_pairs(channel: Channel, samples: int, options: BatchOptions) -> int:
    """In all, for a batch of so many usable samples whose correlation is clear."""
    if channel.is_learnt and options.profile != "paper":
        # The SNR is known, so only a coupling that is more than a gain needs pairs: see `first_pair_count`.
        unknowns = int(from_pairs(channel.stretches[0]).clear_components.sum()) - 1
        return round(math.sqrt(unknowns * samples * (1 + 1 / channel.snr)))
    if _suits_rotations(channel) and options.snr is None:
        return round(min(_PAIRS_TIMES_SNR / channel.snr, samples / 200))
    return paper.wanted_pairs(channel.stretches, samples) if options.profile == "paper" else 0


def choose_strategy(channel: Channel, end: End, workers: int) -> Strategy:
    profile = end.options.profile
    strategy = (
        paper.PaperStrategy(channel.stretches, channel.snr) if profile == "paper" else _best(channel, end, workers)
    )
    if end.amplification.needs_moments and not isinstance(strategy.scheme, InvertibleScheme):
        text = f"the symbols of the profile {profile} are too coarse for use with a calibration"
        raise NoKey("calibration_unsupported", text)
    return strategy


def _best(channel: Channel, end: End, workers: int) -> Strategy:
    """The one that leaves the longest secret, or where none is wanted the most efficient."""
    options, stage, snr = end.options, end.amplification, channel.snr
    correlated = (one for one in channel.stretches if one.is_correlated)
    samples = sum(end.usable.count(one.start, one.stop) for one in correlated) or end.usable.total
    in_block = max(samples, end.membership.block_samples) if end.membership else samples
    if stage.is_wanted:
        rotates = best_coding(codings(snr, samples, end.samples_per_symbol), in_block).scheme is MULTIDIMENSIONAL
    else:
        rotates = _suits_rotations(channel)
    # Rotations leak what samples share in time, and may be left with nothing. Levels still give a key, and a warning.
    if rotates and (snr < LEAST_CHOSEN_SNR or not _is_correlated_in_time(channel, end)):
        hint, profile = snr if channel.is_learnt else options.snr, PROFILES[options.profile]
        if channel.is_learnt and samples * math.log2(1 + snr) / 2 < profile.rotated_frame_bits:
            profile = short_frame_profile(options.profile)
        return MultidimensionalStrategy(profile, hint, stage.needs_moments, has_phase=end.is_complex)
    disclosed = DISCLOSED
    if stage.is_wanted:
        disclosed = best_coding(MULTILEVEL.codings(snr, samples, end.samples_per_symbol), in_block).disclosed
    # A short batch is shared among the workers, unless every bit counts, as it does for a secret.
    frames = 1 if stage.is_wanted or options.profile == "max" else workers
    return MultilevelStrategy(multilevel_profile(options.profile, snr), disclosed, frames)


def _suits_rotations(channel: Channel) -> bool:
    """Whether the multidimensional scheme is the more efficient. Two short codes lose more than one.

    snr < 0.22 + 85 / sqrt(n), for a batch of n samples.
    """
    return channel.snr < 0.22 + 85 / math.sqrt(channel.stretches[-1].stop)


def _is_correlated_in_time(channel: Channel, end: End) -> bool:
    """Judged on Bob's first samples, since Alice's would cost a leak."""
    first, last = end.usable.positions(np.array([0, min(end.usable.total, _TIME_PROBE) - 1])).tolist()
    window = end.usable.window(first, min(last + 1, first + MAX_FRAME))
    if window.count < MIN_FRAME:
        return False
    span = channel.view.span(window.start, window.stop)
    return excess_entropy(span, window, window.take(span), _TIME_PROBE) > _NOTABLE_EXCESS


def nothing_usable(channel: Channel, samples: int, hint: float | None) -> NoKey:
    """Why no scheme can use any stretch. Rotations reach lowest, so theirs are the limits."""
    pairs = sum(stretch.pairs for stretch in channel.stretches)
    is_correlated = any(stretch.is_correlated for stretch in channel.stretches)
    snr = channel.snr if is_correlated else hint
    if snr and snr >= MIN_SNR and samples < (needed := _samples_needed(snr)):
        text = f"a batch at an SNR of {snr:.2g} needs at least {needed} samples, and this one has {samples}"
        return NoKey("batch_too_short", text, channel.snr)
    if is_correlated:
        text = f"no stretch of the batch can give a key: the SNR is {snr:.2g}, and the least is {MIN_SNR}"
        return NoKey("snr_too_low", text, channel.snr)
    text = f"{pairs} disclosed pairs show no correlation: the two sides are probably unrelated batches"
    if (hidden := 1.5 * SIGNIFICANT / pairs) > MIN_SNR:
        text += f". An SNR below {hidden:.2g} would not show, and needs {_samples_needed(hidden)} samples or more"
    return NoKey("no_correlation", text, channel.snr)


def _samples_needed(snr: float) -> int:
    """With room for the estimation pairs and for the error of the estimate; to two digits.

    2 MIN_INFORMATION_BITS / I, where I = log2(1 + snr) / 2.
    """
    return round(float(f"{2 * MIN_INFORMATION_BITS / (math.log2(1 + snr) / 2):.2g}"))
