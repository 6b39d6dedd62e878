"""Decode the multidimensional scheme: Bob rotates his prediction as Alice says, and gets a binary Gaussian channel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.regression import predict, project
from bob_service.channel.stretches import Stretch
from bob_service.schemes.demapper import measured_information
from bob_service.schemes.plane_decoder import LdpcPlane, Quality, first_asks
from bob_service.schemes.strategy import Decoded, equal_frames
from common.coding.layered import CERTAIN, STEPS_PER_NAT
from common.kernels.arrays import Doubles, Floats, Int16s
from common.kernels.bits import Words
from common.kernels.jit import float_kernel
from common.model.errors import ProtocolError
from common.model.selection import Window
from common.protocol.frames import Ask, Begin, Opening, Want
from common.protocol.published import PublishedLevel
from common.schemes.multidimensional import rotation
from common.schemes.multidimensional.scheme import FIT_BYTES, MULTIDIMENSIONAL, WITH_FIT, decode_messages, signs_of
from common.schemes.profiles import Effort, Profile
from common.signal.entropy import histogram
from common.signal.isotropy import BLUR

MIN_SNR = 0.005
MIN_INFORMATION_BITS = 1500  # that a stretch must hold, to outlast a short code's loss and the fixed leaks
_FRAME_SAMPLES = 1 << 20, 1 << 23
_HINT_DOUBT = 0.003  # the share by which a hint is taken to be off
_DISAGREEMENT = 3.5  # standard errors, past which the older estimate is dropped
_SPIKE = 5.0  # deviations
# Of a coupling: a turn and a mirror, each in two phases.
_COMPONENTS = np.array([[1, 0, 1, 0], [0, 1, 0, -1], [1, 0, -1, 0], [0, 1, 0, 1]]) / math.sqrt(2)


@dataclass(frozen=True)
class Coupling:
    """The correlations of Alice's unit-variance samples with Bob's whitened ones, and how many samples showed them.

    Row 0 is for her even samples and row 1 for the odd; column 0 is his own sample and column 1 its partner.
    """

    matrix: Doubles
    samples: float

    @property
    def explained(self) -> float:
        """rho^2 = sum(matrix^2) / 2: the share of Alice's variance that Bob predicts."""
        return float((self.matrix**2).sum() / 2)

    def pooled_with(self, newer: "Coupling") -> "Coupling":
        """(n1 M1 + n2 M2) / (n1 + n2) for matrices M from n samples, or the newer one alone if they clearly differ."""
        spread = 1 / self.samples + 1 / newer.samples
        if (math.sqrt(self.explained) - math.sqrt(newer.explained)) ** 2 > _DISAGREEMENT**2 * spread:
            return newer
        if ((self.matrix - newer.matrix) ** 2).sum() / 2 > 2 * _DISAGREEMENT**2 * spread:
            return newer
        total = self.samples + newer.samples
        return Coupling((self.matrix * self.samples + newer.matrix * newer.samples) / total, total)

    @property
    def clear_components(self) -> NDArray[np.bool_]:
        """Which of the four chance cannot explain. The largest always counts."""
        parts = _COMPONENTS @ self.matrix.ravel()
        return np.asarray((parts**2 * self.samples / 2 > 6) | (np.abs(parts) == np.abs(parts).max()))

    def simplified(self, has_phase: bool = False) -> "Coupling":
        """With the clear components alone. Samples that have a phase keep both of its parts, however small one is."""
        kept, parts = self.clear_components, _COMPONENTS @ self.matrix.ravel()
        kept[np.abs(parts).argmax() ^ 1] |= has_phase
        return replace(self, matrix=(parts * kept @ _COMPONENTS).reshape(2, 2))

    def with_explained(self, explained: float) -> "Coupling":
        return replace(self, matrix=self.matrix * math.sqrt(explained / max(self.explained, 1e-12)))


class MultidimensionalStrategy:
    scheme = MULTIDIMENSIONAL

    def __init__(self, profile: Profile, hint: float | None, with_fit: bool = False, has_phase: bool = False) -> None:
        self._profile, self._hint, self._with_fit, self._has_phase = profile, hint, with_fit, has_phase
        self._learnt: dict[int, Coupling] = {}

    def is_usable(self, stretch: Stretch) -> bool:
        enough = stretch.information * (stretch.stop - stretch.start) >= MIN_INFORMATION_BITS
        return stretch.is_correlated and stretch.snr >= MIN_SNR and enough

    def frame_starts(self, stretch: Stretch, samples: int) -> list[int]:
        wanted = self._profile.rotated_frame_bits / stretch.information
        return equal_frames(samples, round(min(max(wanted, _FRAME_SAMPLES[0]), _FRAME_SAMPLES[1])))

    def frames_in_flight(self, workers: int, over_link: bool) -> int:
        if not (self._learnt or self._hint):
            return 1  # the first frame measures the SNR for the others
        return math.ceil(4 / 3 * workers) if over_link else workers

    def begin(self, stretch: Stretch) -> Begin:
        return Begin(0, WITH_FIT if self._with_fit else b"")

    def decoder(
        self, stretch: Stretch, values: Floats, window: Window, begin: Begin, opening: Opening
    ) -> "MultidimensionalDecoder":
        if len(opening.masked) != window.count + FIT_BYTES * self._with_fit or opening.levels != 1:
            raise ProtocolError("the rotation messages do not fit the frame")
        coupling = (self._learnt.get(stretch.start) or from_pairs(stretch)).simplified(self._has_phase)
        doubt = 2 / math.sqrt(coupling.samples * coupling.explained)  # as a share of rho^2
        if self._hint and doubt > _HINT_DOUBT:
            hinted = self._hint / (1 + self._hint) * (1 - BLUR**2)
            if abs(math.log(hinted / coupling.explained)) < _DISAGREEMENT * doubt:
                coupling, doubt = coupling.with_explained(hinted), _HINT_DOUBT
        # Too high a rate is mended by more syndrome; too low a one is a loss for good.
        capacity_factor = 1 + 0.5 * max(doubt - 0.01, 0) + self._profile.rotated_optimism
        return MultidimensionalDecoder(
            values, window, opening.masked[: window.count], coupling, capacity_factor, self._profile.rotated
        )

    def learn(self, stretch: Stretch, decoded: Decoded) -> None:
        assert isinstance(decoded.measured_channel, Coupling)
        earlier = self._learnt.get(stretch.start)
        self._learnt[stretch.start] = (
            earlier.pooled_with(decoded.measured_channel) if earlier else decoded.measured_channel
        )


def from_pairs(stretch: Stretch) -> Coupling:
    """matrix = sqrt(1 - BLUR^2) cov(x, y) / sqrt(var(x) var(y)), since Alice blurs her frames and not her pairs."""
    moments = stretch.moments / np.maximum(stretch.moments[:, 2:3, 2:3], 1)
    covariance = moments - moments[:, :, 2:3] * moments[:, 2:3, :]
    deviations = np.sqrt(np.maximum(np.einsum("pii->pi", covariance), 1e-12))
    matrix = covariance[:, :2, 3] / deviations[:, :2] / deviations[:, 3:]
    return Coupling(matrix * math.sqrt(1 - BLUR**2), stretch.pairs)


class MultidimensionalDecoder:
    def __init__(
        self, values: Floats, window: Window, masked: bytes, coupling: Coupling, capacity_factor: float, effort: Effort
    ) -> None:
        self._values, self._window, self._masked = values, window, masked
        self._coupling, self._capacity_factor, self._effort = coupling, capacity_factor, effort
        self._llr: Int16s | None = None
        self._ldpc: LdpcPlane | None = None

    def advance(self, published: list[PublishedLevel]) -> Decoded | list[Ask] | None:
        (level,) = published
        if self._ldpc is None:
            self._llr = self._demap() if self._llr is None else self._llr
            if level.code is None:
                counts = histogram(self._llr, -CERTAIN, 2 * CERTAIN + 1)
                quality = Quality.of(np.arange(-CERTAIN, CERTAIN + 1), counts)
                quality = replace(quality, capacity=quality.capacity * self._capacity_factor)
                asks = first_asks(0, self._window.count, quality, self._effort)
                return asks if asks[0].want == Want.SYNDROME else None
            self._ldpc, self._llr = LdpcPlane(0, level.code, self._llr, level.syndrome, self._effort), None
        outcome = self._ldpc.advance(level)
        return outcome if isinstance(outcome, list) else self._decoded(outcome, self._ldpc.iterations)

    def _mean(self) -> Floats:
        return predict(self._values, self._window, np.pad(self._coupling.matrix, ((0, 0), (0, 1))))

    def _demap(self) -> Int16s:
        """LLR = 2 w / (1 - rho^2) nats, where w = `rotation.rotate`(messages, Bob's prediction of Alice's samples).

        The result is in steps, of shape (window.count,). 1 - rho^2 is taken as at least 0.05.
        """
        _normalise(self._values, self._window)
        rotated = rotation.rotate(decode_messages(self._masked), self._mean())
        return _to_steps(rotated, np.float32(2 * STEPS_PER_NAT / max(1 - self._coupling.explained, 0.05)))

    def _decoded(self, key: Words, iterations: int) -> Decoded:
        """With the key, the messages give Alice's samples back: they measure the channel for the frames to come."""
        self._ldpc, count = None, self._window.count
        alice = rotation.restore(decode_messages(self._masked), signs_of(key, count))
        measured_channel = Coupling(project(self._values, self._window, alice)[:, :2] / (count / 2), count)
        self._coupling = measured_channel.simplified()
        information = measured_information(alice, self._mean(), 8.0, BLUR**2)
        return Decoded(key[None], information, {0: iterations}, measured_channel)


def _normalise(values: Floats, window: Window) -> None:
    """Zero mean and unit variance for I and for Q, over the frame itself. Spikes and excluded samples become 0."""
    values[np.abs(values) > _SPIKE] = 0
    window.blank(values)
    for parity, usable in enumerate(window.usable_counts()[:2]):
        _normalise_half(values, parity, max(usable, 1))
    window.blank(values)


@float_kernel
def _normalise_half(values: Floats, parity: int, usable: int) -> None:
    count, total, squares = len(values) // 2, 0.0, 0.0
    for k in range(count):
        value = float(values[2 * k + parity])
        total, squares = total + value, squares + value * value
    mean = total / usable
    gain = 1 / math.sqrt(max(squares / usable - mean * mean, 1e-12))
    for k in range(count):
        values[2 * k + parity] = (values[2 * k + parity] - mean) * gain


@float_kernel
def _to_steps(values: Floats, gain: np.float32) -> Int16s:
    out = np.empty(len(values), np.int16)
    for k in range(len(values)):
        out[k] = np.int32(np.rint(min(max(values[k] * gain, np.float32(-CERTAIN)), np.float32(CERTAIN))))
    return out
