"""From the estimation pairs to a plan: how many pairs to take, which scheme to use, and where frames go."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.diagnosis import NoKey, check_alignment
from bob_service.channel.regression import Observations, correlation
from bob_service.channel.stretches import SIGNIFICANT, Stretch, find_stretches, without_spikes
from bob_service.schemes import paper
from bob_service.schemes.multidimensional import MIN_INFORMATION_BITS, MIN_SNR, MultidimensionalStrategy
from bob_service.schemes.multilevel import MultilevelStrategy
from bob_service.schemes.strategy import Strategy
from common.model.batch import MIN_SAMPLES
from common.model.options import BatchOptions
from common.model.selection import Selection
from common.protocol.end import End
from common.protocol.preamble import MAX_FRAME, MAX_PAIRS, MAX_SPAN, MIN_FRAME, Pairs, Piece, Plan, Use
from common.schemes.multilevel import DISCLOSED
from common.schemes.profiles import PROFILES, multilevel_profile
from common.schemes.scheme import Scheme
from common.secret.choice import MULTILEVEL_LEAST_SNR
from common.signal.conditioning import Scaling
from common.signal.entropy import excess_entropy

_PAIRS_PER_ROOT = 4.5
_SEARCH_PAIRS = 32_000  # enough to see an SNR of 0.003
_PAIRS_TIMES_SNR = 2500  # measures a low SNR to 4%
_CLEAR = 3 * SIGNIFICANT
_EDGE_NATS = 5.0  # how sure it must be that a frame starts clear of a lost stretch
_TIME_PROBE = 1 << 16  # samples
_NOTABLE_EXCESS = 0.03  # bits a sample


@dataclass(frozen=True)
class Channel:
    """What Bob knows of the batch from its estimation pairs."""

    scaling: Scaling
    stretches: list[Stretch]

    @classmethod
    def measure(cls, pairs: list[Pairs], samples: NDArray[Any]) -> "Channel":
        positions = np.concatenate([part.positions for part in pairs])
        scaling = Scaling.fit(positions, samples[positions].astype(np.float64))
        seen = Observations.gather(pairs, samples, scaling)
        stretches = find_stretches(seen, len(samples))
        check_alignment(pairs, samples, scaling, correlation(seen[without_spikes(seen)].moments())[0])
        return cls(scaling, stretches)

    def stretch_at(self, piece: Piece) -> Stretch:
        return next(stretch for stretch in self.stretches if (piece.start + piece.stop) // 2 < stretch.stop)

    @property
    def snr(self) -> float:
        """That of the mean information of the correlated stretches."""
        found = [stretch for stretch in self.stretches if stretch.is_correlated] or self.stretches
        information = np.average([one.information for one in found], weights=[one.stop - one.start for one in found])
        return float(4**information - 1)

    @property
    def suits_rotations(self) -> bool:
        """Whether the multidimensional scheme is the more efficient. Two short codes lose more than one."""
        return self.snr < 0.22 + 85 / math.sqrt(self.stretches[-1].stop)


def first_pair_count(undisclosed: Selection) -> int:
    if undisclosed.total < MIN_SAMPLES // 2:
        raise NoKey(
            "too_few_samples", f"only {undisclosed.total} samples are not excluded; {MIN_SAMPLES // 2} are needed"
        )
    return round(_PAIRS_PER_ROOT * math.sqrt(undisclosed.total))


def more_pair_count(channel: Channel, undisclosed: Selection, options: BatchOptions) -> int:
    """0 when the pairs in hand will do."""
    held = sum(stretch.pairs for stretch in channel.stretches)
    wanted = paper.wanted_pairs(channel.stretches, undisclosed.total + held) if options.profile == "paper" else 0
    if max(stretch.evidence for stretch in channel.stretches) < _CLEAR:
        wanted = min(4 * held, _SEARCH_PAIRS, (undisclosed.total + held) // 5)
    elif channel.suits_rotations and options.snr is None:
        wanted = round(min(_PAIRS_TIMES_SNR / channel.snr, (undisclosed.total + held) / 200))
    return min(wanted - held, MAX_PAIRS) if wanted > 1.3 * held else 0


def choose_strategy(channel: Channel, end: End) -> Strategy:
    options, stage = end.options, end.amplification
    if options.profile == "paper":
        return paper.PaperStrategy(channel.stretches, channel.snr)
    lit = (
        sum(end.usable.count(one.start, one.stop) for one in channel.stretches if one.is_correlated) or end.usable.total
    )
    coding = stage.best_coding(channel.snr, lit, may_rotate=True)
    rotates = coding.scheme == Scheme.MULTIDIMENSIONAL if coding else channel.suits_rotations
    # Rotations leak what samples share in time, and may be left with nothing. Levels still give a key, and a warning.
    if rotates and (channel.snr < MULTILEVEL_LEAST_SNR or not _is_correlated_in_time(channel, end)):
        return MultidimensionalStrategy(PROFILES[options.profile], options.snr, with_fit=stage.needs_moments)
    coding = stage.best_coding(channel.snr, lit, may_rotate=False)
    return MultilevelStrategy(
        multilevel_profile(options.profile, channel.snr), coding.disclosed if coding else DISCLOSED
    )


def _is_correlated_in_time(channel: Channel, end: End) -> bool:
    """Judged on Bob's first samples, since Alice's would cost a leak."""
    first, last = end.usable.positions(np.array([0, min(end.usable.total, _TIME_PROBE) - 1])).tolist()
    window = end.usable.window(first, min(last + 1, first + MAX_FRAME))
    if window.count < MIN_FRAME:
        return False
    span = channel.scaling.span(end.batch.samples, window.start, window.stop)
    return excess_entropy(span, window, window.take(span), _TIME_PROBE) > _NOTABLE_EXCESS


def make_plan(channel: Channel, strategy: Strategy, end: End) -> Plan:
    stretches, pieces, undisclosed, whole = channel.stretches, [], end.undisclosed, end.samples_per_symbol
    usable = [strategy.is_usable(stretch) for stretch in stretches]
    edges = [stretch.start for stretch in stretches] + [undisclosed.size]
    for k in range(1, len(stretches)):
        if usable[k - 1] != usable[k]:
            good = stretches[k] if usable[k] else stretches[k - 1]
            doubtful = (good.stop - good.start) * min(_EDGE_NATS / max(good.evidence / 2, 1), 0.25)
            edges[k] += int(doubtful) if usable[k] else -int(doubtful)
    edges[:-1] = (edge - edge % whole for edge in edges[:-1])
    for stretch, is_usable, start, stop in zip(stretches, usable, edges, edges[1:], strict=False):
        if is_usable:
            pieces += _frames(undisclosed, start, stop, strategy, stretch, whole)
        else:
            pieces.append(Piece(start, stop, Use.NO_CORRELATION, stretch.information))
    plan = Plan(strategy.scheme, tuple(pieces))
    if not plan.frames:
        raise _nothing_usable(channel, undisclosed.size, end.options.snr)
    return plan


def _frames(
    undisclosed: Selection, start: int, stop: int, strategy: Strategy, stretch: Stretch, whole: int
) -> list[Piece]:
    """Equal frames, but for the paper's. A few samples over the limit do less harm than one frame more."""
    count = undisclosed.count(start, stop)
    frames = max(math.ceil(count / strategy.frame_samples(stretch) - 0.05), 1)
    starts = paper.frame_starts(count) if strategy.scheme == Scheme.PAPER else np.arange(frames) * count // frames
    cuts = (undisclosed.positions(undisclosed.rank(start) + np.array(starts)[1:]) // whole * whole).tolist()
    pieces = []
    for low, high in zip([start, *cuts], [*cuts, stop], strict=True):
        for first in range(low, high, MAX_SPAN):
            last = min(first + MAX_SPAN, high)
            use = Use.FRAME if undisclosed.count(first, last) >= MIN_FRAME else Use.TOO_SHORT
            pieces.append(Piece(first, last, use, stretch.information))
    return pieces


def _nothing_usable(channel: Channel, samples: int, hint: float | None) -> NoKey:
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
    """With room for the estimation pairs and for the error of the estimate; to two digits."""
    return round(float(f"{2 * MIN_INFORMATION_BITS / (math.log2(1 + snr) / 2):.2g}"))
