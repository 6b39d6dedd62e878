"""Find the lag between the two files, and where it changes, from the estimation pairs alone."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from bob_service.channel.diagnosis import NoKey
from bob_service.channel.estimate import Channel
from bob_service.channel.lags import Lags
from bob_service.channel.sides import Fit, Sides
from bob_service.channel.stretches import Stretch, find_stretches
from common.protocol.alignment import MAX_SEGMENTS, Segment, gaps_between, matching
from common.protocol.preamble import MIN_FRAME

_SLIP_REACH = 1 << 16  # samples; a longer slip leaves a gap that is at least as long
_GLANCE = 3 << 17  # samples
_MOST_LAGS, _MOST_FAILURES = 32, 4
_CLEARLY = 4.0  # standard errors
_EDGE_NATS = 8.0  # how sure it must be that a segment ends clear of a slip


def find_alignment(sides: Sides, lag_step: int) -> Fit:
    """The files as they are, if that explains all that any lag does. Only multiples of `lag_step` are taken out."""
    search = _Search(sides, lag_step)
    unshifted = search.claim(0, 0, search.size)
    assert unshifted is not None  # Alice picks no pair that Bob excludes
    search.fill_gaps()
    if search.shown and not search.segments and (lag := min(search.shown, key=abs)) % lag_step:
        text = f"the two sides are shifted by a lag of {abs(lag)} samples, which would part I from Q"
        raise NoKey("misaligned", f"{text}: {matching(lag)}")
    if not search.segments or len(search.shown) == 1:  # any gap is then a lost stretch, which the plan drops
        return search.fits[search.segments[0].lag if search.segments else 0] or unshifted
    return sides.under(*search.segments) or unshifted


class _Search:
    """`shown` are the lags that explain some stretch, even one that cannot be used."""

    def __init__(self, sides: Sides, lag_step: int) -> None:
        self._sides, self._lag_step, self.size = sides, lag_step, sides.own.size
        self._lags = Lags(sides.pairs, sides.samples, sides.sifting)
        self.fits: dict[int, Fit | None] = {}
        self.segments: list[Segment] = []
        self.shown: set[int] = set()

    def fill_gaps(self) -> None:
        hopeless: set[tuple[int, int]] = set()
        while len(hopeless) < _MOST_FAILURES and len(self.fits) < _MOST_LAGS:
            gaps = set(gaps_between([(start, stop) for start, stop, _ in self.segments], self.size)) - hopeless
            start, stop = max(sorted(gaps), key=self._room, default=(0, 0))
            if self._room((start, stop)) < MIN_FRAME:
                return
            before = len(self.segments)
            for lag in self._candidates(start, stop):
                self.claim(lag, start, stop)
                if len(self.segments) > before:
                    break
            else:
                hopeless.add((start, stop))

    def claim(self, lag: int, start: int, stop: int) -> Fit | None:
        """Add what this lag explains of a gap."""
        widest = Segment.widest(self.size, lag)
        if lag not in self.fits:
            self.fits[lag] = self._sides.under(widest) if widest.start < widest.stop else None
        fit = self.fits[lag]
        for low, high in self._explained(fit, widest) if fit else ():
            low, high = max(low, start), min(high, stop)
            if high - low < MIN_FRAME:
                continue
            self.shown.add(lag)
            first, last = self._free_at_bob(low, high)
            segment = Segment(max(low, first - lag), min(high, last - lag), lag).evened()
            is_usable = segment.stop - segment.start >= MIN_FRAME and lag % self._lag_step == 0
            if is_usable and len(self.segments) < MAX_SEGMENTS:
                self.segments = sorted([*self.segments, segment])
        return fit

    def _free_at_bob(self, start: int, stop: int) -> tuple[int, int]:
        """His samples between the segments on either side of a gap."""
        first = max((each.stop + each.lag for each in self.segments if each.stop <= start), default=0)
        return first, min((each.start + each.lag for each in self.segments if each.start >= stop), default=self.size)

    def _room(self, gap: tuple[int, int]) -> int:
        """For another segment. The margins around a slip that has been found leave none."""
        first, last = self._free_at_bob(*gap)
        margins = sum(self._margin(each) for each in self.segments if gap[0] == each.stop or gap[1] == each.start)
        return min(gap[1] - gap[0], last - first) - 2 * margins

    def _margin(self, segment: Segment) -> int:
        fit = self.fits[segment.lag]
        assert fit is not None
        return _margin_pairs(fit.channel.snr) * (segment.stop - segment.start) // _pairs_in(fit, segment)

    def _candidates(self, start: int, stop: int) -> Iterator[int]:
        """Many slips blur each other, so ever shorter parts of the gap are tried."""
        before = [each for each in self.segments if each.stop <= start] or self.segments[:1]
        lag, farthest = before[-1].lag if before else 0, self.size // 4 + 1
        reach = min(max(stop - start, _SLIP_REACH), farthest)
        if stop - start > 4 * _GLANCE:  # a strong signal and a short lag take a small part of the work
            middle = (start + stop) // 2
            if (found := self._lags.within_reach(middle, middle + _GLANCE, lag, _SLIP_REACH)) is not None:
                yield found
        for share in (1, 4, 16):
            end = start + (stop - start) // share
            if (found := self._lags.better_nearby(start, end, lag, 0)) is not None:
                yield found
            if (found := self._lags.within_reach(start, end, lag, reach)) is not None:
                yield found
            reach = min(reach, _SLIP_REACH)

    def _explained(self, fit: Fit, widest: Segment) -> Iterator[tuple[int, int]]:
        """A neighbouring lag still shows some correlation, so a stretch counts only if none does better."""

        def is_explained(one: Stretch) -> bool:
            return one.is_correlated and self._lags.better_nearby(one.start, one.stop, widest.lag, one.snr) is None

        places = fit.channel.pairs.positions
        for is_good, group in groupby(_sharp_stretches(fit.channel), is_explained):
            if is_good:
                run = list(group)
                low, high = places.searchsorted((run[0].start, run[-1].stop)).tolist()
                first = low + _margin_pairs(run[0].snr) if low else 0
                last = high - 1 - _margin_pairs(run[-1].snr) if high < len(places) else high - 1
                if first < last:
                    yield (
                        int(places[first]) if low else widest.start,
                        int(places[last]) if high < len(places) else widest.stop,
                    )


def _sharp_stretches(channel: Channel) -> list[Stretch]:
    """The term for a phase also catches half of the samples of a neighbouring lag, which blurs a slip of one.

    A phase shows in both parities. So where that term shows in one alone, the stretches are found without it.
    """
    stretches = channel.stretches
    best = max(stretches, key=lambda one: (one.is_correlated, one.snr))
    shows = np.abs(best.gains[:, 1]) * math.sqrt(best.pairs / 2 * (1 + best.snr)) > _CLEARLY
    if shows.all() or (len(stretches) == 1 and not shows.any()):
        return stretches
    return find_stretches(replace(channel.seen, table=channel.seen.table * [1, 0, 1, 1]), channel.view.size)


def _margin_pairs(snr: float) -> int:
    """Each pair tells ln(1 + snr) / 2 nats of its lag."""
    return math.ceil(2 * _EDGE_NATS / math.log1p(max(snr, 1e-6)))


def _pairs_in(fit: Fit, segment: Segment) -> int:
    low, high = fit.channel.pairs.positions.searchsorted((segment.start, segment.stop)).tolist()
    return int(max(high - low, 1))
