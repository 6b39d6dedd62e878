"""Multistage decoding under the noise-scaled quantizer: each level is demapped given those below it."""

import math
from dataclasses import replace

import numpy as np

from bob_service.channel.noise import Noise
from bob_service.channel.stretches import Stretch
from bob_service.schemes import demapper
from bob_service.schemes.plane_decoder import LdpcPlane, Quality, corrected, first_asks
from bob_service.schemes.strategy import Decoded, equal_frames
from bob_service.schemes.survey import surveyed_mean
from common.coding.layered import STEPS_PER_NAT
from common.kernels.arrays import Doubles, Floats, Int16s
from common.kernels.bits import WORD, Words, word_count
from common.model.selection import Window
from common.protocol.frames import Ask, Begin, Opening, Want
from common.protocol.published import PublishedLevel
from common.schemes.multilevel import DISCLOSED, MULTILEVEL, decode_step, encode_step
from common.schemes.planes import add_plane, plane_of, symbols_of
from common.schemes.profiles import Profile
from common.signal.entropy import histogram

MIN_SNR = 0.1  # below this a stretch leaks nearly all that it holds
_LEAST_DEVIATION = 0.01  # of Alice's: nearly identical data is quantized as at an SNR of 10,000
_ROUNDING = 1 / 12  # the variance of rounding to a cell
_FRAME_TO_FRAME = 0.001  # how much the deviation may have moved since a verified frame measured it
_SHARED_FRAME_BITS = 1 << 19  # frames that hold about this much information cost 0.2 point of efficiency
_FIT_BINS = 128
_OPTIMISM = 0.5  # standard errors
_MOST_TRUST = 10 * STEPS_PER_NAT  # the checks can overrule this much, where the tails are heavier than they seemed


class MultilevelStrategy:
    scheme = MULTILEVEL

    def __init__(self, profile: Profile, disclosed: int = DISCLOSED, wanted_frames: int = 1) -> None:
        self._profile, self._disclosed, self._wanted_frames = profile, disclosed, wanted_frames
        self._learnt: dict[int, Noise] = {}

    def is_usable(self, stretch: Stretch) -> bool:
        return stretch.is_correlated and stretch.snr > MIN_SNR

    def frame_starts(self, stretch: Stretch, samples: int) -> list[int]:
        frames = max(min(self._wanted_frames, round(samples * stretch.information / _SHARED_FRAME_BITS)), 1)
        return equal_frames(samples, min(self._profile.frame_samples, math.ceil(samples / frames) or 1))

    def frames_in_flight(self, workers: int, over_link: bool) -> int:
        if not over_link:
            return math.ceil(1.5 * workers)
        # A frame waits for four round trips, which matters less the longer it is.
        return (3 if self._profile.frame_samples <= 1 << 21 else 2) * workers

    def _noise(self, stretch: Stretch) -> Noise:
        return self._learnt.get(stretch.start, stretch.noise)

    def begin(self, stretch: Stretch) -> Begin:
        """step = c s / sqrt(1 - (c^2 - c4^2) / 12), in Alice's deviations, as is the noise's spread s.

        c = spacing / 2^disclosed is a cell in deviations of the noise, and c4 the same for 4 disclosed levels.
        """
        deviation = max(self._noise(stretch).spread, _LEAST_DEVIATION)
        cell = self._profile.spacing / (1 << self._disclosed)
        # A coarser grid adds rounding noise of its own, which the spacing must make up for.
        coarser = cell**2 - (self._profile.spacing / (1 << DISCLOSED)) ** 2
        return Begin(self._disclosed, encode_step(cell * deviation / math.sqrt(1 - _ROUNDING * coarser)))

    def decoder(
        self, stretch: Stretch, values: Floats, window: Window, begin: Begin, opening: Opening
    ) -> "MultilevelDecoder":
        step, noise = decode_step(begin.parameters), self._noise(stretch)
        return MultilevelDecoder(values, window, stretch.gains, noise, step, self._profile, begin.disclosed)

    def learn(self, stretch: Stretch, decoded: Decoded) -> None:
        assert isinstance(decoded.measured_channel, Noise)
        uncertainty = math.hypot(decoded.measured_channel.uncertainty, _FRAME_TO_FRAME)
        self._learnt[stretch.start] = replace(decoded.measured_channel, uncertainty=uncertainty)


class MultilevelDecoder:
    """Inside, the unit is one cell of the quantizer."""

    def __init__(
        self,
        values: Floats,
        window: Window,
        gains: Doubles,
        noise: Noise,
        step: float,
        profile: Profile,
        disclosed: int,
    ) -> None:
        self._unsurveyed: tuple[Floats, Window, Doubles] | None = (values, window, gains / step - [0, 0, 0.5])
        self._count, self._step, self._profile = window.count, step, profile
        self._noise = noise.rescaled(1 / step, _ROUNDING * step**2)
        self._disclosed = disclosed
        self._mean = np.zeros(0, np.float32)
        self._known = np.zeros(0, np.int16)
        self._planes: list[Words] = []
        self._iterations: dict[int, int] = {}
        self._guess: Int16s | None = None  # whole symbols; good for as long as their planes prove right
        self._demapped: tuple[Int16s, Quality] | None = None
        self._ldpc: LdpcPlane | None = None
        self._last_errors = 0

    def advance(self, published: list[PublishedLevel]) -> Decoded | list[Ask]:
        if self._unsurveyed:
            self._planes = [level.plane for level in published[: self._disclosed] if level.plane is not None]
            self._known = symbols_of(np.stack(self._planes), WORD * word_count(self._count), signed=False)
            self._mean = surveyed_mean(*self._unsurveyed, self._known, self._disclosed, self._noise)
            self._unsurveyed = None
        while (index := len(self._planes)) < len(published):
            outcome = self._advance_level(index, published[index])
            if isinstance(outcome, list):
                return outcome + self._asks_ahead(published, index)
            self._accept(outcome)
        return self._decoded()

    def _advance_level(self, level: int, published: PublishedLevel) -> Words | list[Ask]:
        if published.plane is not None:
            self._guess = None
            return published.plane
        if published.code is None and len(published.plane_sums):
            if self._guess is None:
                self._guess = demapper.nearest(self._mean, self._known, level)
            guessed = plane_of(self._guess, self._count, level)
            if (plane := corrected(guessed, self._count, published.plane_sums)) is not None:
                self._last_errors = int(np.bitwise_count(plane ^ guessed).sum())
                self._guess = None if self._last_errors else self._guess
                return plane
        if self._ldpc is None:
            llr, quality = self._demapped = self._demapped or self._demap(level)
            if published.code is None:
                return first_asks(
                    level, self._count, quality, self._profile.effort(quality.capacity), len(published.plane_sums)
                )
            self._ldpc = LdpcPlane(
                level, published.code, llr, published.syndrome, self._profile.effort(quality.capacity)
            )
            self._guess = self._demapped = None
            self._last_errors = round(quality.errors)
        outcome = self._ldpc.advance(published)
        self._iterations[level] = self._ldpc.iterations
        return outcome

    def _asks_ahead(self, published: list[PublishedLevel], level: int) -> list[Ask]:
        """The top levels are almost never wrong: fetch a check on each now, to save their round trips."""
        ahead = range(max(level + 1, self._disclosed + 2), len(published))
        first_sums = {self._disclosed + 2: 3 if self._count > 1 << 18 else 1}
        unasked = (top for top in ahead if not len(published[top].plane_sums))
        return [Ask(Want.PLANE_SUMS, top, first_sums.get(top, 1)) for top in unasked]

    def _demap(self, level: int) -> tuple[Int16s, Quality]:
        phases = demapper.phases(self._mean, self._known, level)
        counts = histogram(phases, 0, demapper.TABLE_SIZE)
        wrapped = counts.reshape(2, _FIT_BINS, -1).sum(axis=(0, 2))
        # The disclosed levels show one number: a Gaussian's deviation, but only the narrowest part of a mixture.
        if level > self._disclosed or self._noise.is_nearly_gaussian:
            self._noise = self._noise.refitted(wrapped, 1 << level, free_shape=level > self._disclosed)
        table = demapper.llr_table(self._noise, level)
        quality = Quality.of(table, counts)
        if level == self._disclosed:
            # Too hopeful a code is mended by more syndrome; too timid a one is a loss for good.
            capacity_factor = _OPTIMISM * self._noise.uncertainty * 4 * quality.capacity * (1 - quality.capacity)
            quality = replace(quality, capacity=quality.capacity + capacity_factor)
        elif level > self._disclosed + 2:
            # A spike that upset one level is likely to upset the next, wherever it has wrapped to.
            quality = replace(quality, errors=max(quality.errors, min(self._last_errors, 200) / 2))
        return demapper.look_up(np.clip(table, -_MOST_TRUST, _MOST_TRUST), phases), quality

    def _accept(self, plane: Words) -> None:
        add_plane(self._known, plane, 1 << len(self._planes))
        self._planes.append(plane)
        self._demapped = self._ldpc = None

    def _decoded(self) -> Decoded:
        planes = np.stack(self._planes)
        symbols = symbols_of(planes, self._count, signed=True)
        information = demapper.measured_information(symbols, self._mean, 6 * self._noise.spread + 2, _ROUNDING)
        return Decoded(planes, information, self._iterations, self._noise.rescaled(self._step, -_ROUNDING))
