"""What each site publishes about its framed samples, so that both can size the secret."""

import math
import struct
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, ClassVar, Self

from common.kernels.arrays import ByParity
from common.model.calibration import Direction
from common.model.errors import ProtocolError
from common.model.reader import Reader
from common.secret.estimation import Moments

_PICKED_OUT = 20.0  # variances: the square of the largest samples, which the eavesdropper would like to see go
_LARGEST = 1e38  # fits a float32
_SCORE_STEPS = 16
_PILOTS_ROOM = 1.2  # for the two sites' counts of the same pilots


@dataclass(frozen=True)
class _Statement:
    """Every bit of it leaks, so it is short: 16 bits that say which fields are not 0, lowest first, and those fields.

    `LAYOUT` has a letter for each field:

        d   a float64 that follows from the estimation pairs alone, and so tells nothing of the key
        f   a float32, and F one that may be negative
        u   the upper half of a float32, rounded up
        S   the same, rounded to nearest, which may be negative
        z   a score in standard errors, as a signed byte of sixteenths
        ?   a flag, which needs no bits of its own
    """

    LAYOUT: ClassVar[str]

    def encode(self) -> bytes:
        values = astuple(self)
        present = sum(bool(value) << place for place, value in enumerate(values))
        fields = (_pack(kind, value) for kind, value in zip(self.LAYOUT, values, strict=True) if value)
        return struct.pack("<H", present) + b"".join(fields)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        (present,) = reader.unpack("H")
        if present >> len(cls.LAYOUT):
            raise ProtocolError("a statement about the samples has unknown fields")
        return cls(*(_unpack(kind, reader) if present >> place & 1 else 0.0 for place, kind in enumerate(cls.LAYOUT)))

    @property
    def masked_bytes(self) -> int:
        return 8 * sum(kind == "d" and bool(value) for kind, value in zip(self.LAYOUT, astuple(self), strict=True))


def _pack(kind: str, value: float) -> bytes:
    if kind in "d?":
        return struct.pack("<d", value) if kind == "d" else b""
    if kind == "z":
        return struct.pack("<b", round(min(max(_SCORE_STEPS * value, -127), 127)))
    single = struct.pack("<f", min(max(value, -_LARGEST), _LARGEST))
    if kind in "fF":
        return single
    return struct.pack("<H", int.from_bytes(single, "little") + (0xFFFF if kind == "u" else 0x8000) >> 16)


def _unpack(kind: str, reader: Reader) -> Any:
    if kind == "?":
        return True
    if kind == "z":
        return reader.unpack("b")[0] / _SCORE_STEPS
    (value,) = reader.unpack(kind.lower()) if kind in "dfF" else struct.unpack("<f", bytes(2) + reader.take(2))
    if not math.isfinite(value) or (value < 0 and kind.islower()):
        raise ProtocolError("a statement about the samples is out of range")
    return value


@dataclass(frozen=True)
class Findings(_Statement):
    """Where a site's samples belie a premise. Shares are of the framed samples.

    `cut_variance` is the share of the variance that light tails are sure to hide, and `hidden_share` the share that all
    faults together may. `departure` and `dependence_bits` are a transmitter's distance from the calibration's
    modulation, in shape and in time. `outlier_share` counts excluded samples that stand out. The last five are a
    receiver's `block_scores`, which only a block of many batches makes use of.

    Without a calibration, Bob's `dependence_bits` are the `unseen_bits` of a constellation in his samples.
    """

    is_replay: bool = False
    repeated_share: float = 0.0
    echo_bits: float = 0.0
    clipped_share: float = 0.0
    filled_share: float = 0.0
    cut_share: float = 0.0
    cut_variance: float = 0.0
    outlier_share: float = 0.0
    hidden_share: float = 0.0
    departure: float = 0.0
    dependence_bits: float = 0.0
    calm_16: float = 0.0
    calm_64: float = 0.0
    calm_256: float = 0.0
    calm_1024: float = 0.0
    calm_4096: float = 0.0

    LAYOUT = "?uuuuuuuuuuzzzzz"

    @property
    def calm_scores(self) -> tuple[float, ...]:
        return self.calm_16, self.calm_64, self.calm_256, self.calm_1024, self.calm_4096

    def with_calm_scores(self, scores: Sequence[float]) -> Self:
        first, second, third, fourth, fifth = scores
        return replace(self, calm_16=first, calm_64=second, calm_256=third, calm_1024=fourth, calm_4096=fifth)

    @property
    def spread(self) -> float:
        """A bound on the w of Denys, Brown and Leverrier, or on what adds to a constellation's own.

        w <= (departure + clipped, filled and cut shares) / 4 + ln(2) (dependence_bits + echo_bits)

        The tests compute w for small departures of several kinds, and find it under a fifth of these figures.
        """
        in_shape = self.departure + self.clipped_share + self.filled_share + self.cut_share
        return in_shape / 4 + math.log(2) * (self.dependence_bits + self.echo_bits)


@dataclass(frozen=True)
class _SiteMoments(_Statement):
    """The scales turn the protocol's standardised even and odd samples back into the site's own units.

    The variances are plain ones, of standardised samples. `kurtosis` is the excess one, where that is clearly above 0,
    and `shape` the same without glitches and with its sign. Only a receiver gives those two, and only a transmitter
    the `departure_score`.
    """

    even_scale: float
    odd_scale: float
    even_variance: float
    odd_variance: float
    kurtosis: float
    shape: float
    departure_score: float

    @property
    def variances(self) -> tuple[float, float]:
        """In the site's own units."""
        return (
            self.even_variance * self.even_scale * self.even_scale,
            self.odd_variance * self.odd_scale * self.odd_scale,
        )


@dataclass(frozen=True)
class AliceMoments(_SiteMoments):
    dither_variance: float

    LAYOUT = "ddffuSzu"


@dataclass(frozen=True)
class BobMoments(_SiteMoments):
    """The covariances of Alice's standardised I and Q with his own, hers named first, and his error in her values.

    The residual is what is left of the receiver's samples, given the transmitter's. Its figures are as a site's.
    """

    rounding_variance: float
    residual_kurtosis: float
    residual_shape: float
    residual_hidden_share: float
    residual_cut_variance: float
    ii: float
    iq: float
    qi: float
    qq: float

    LAYOUT = "ddffuSzuuSuuFFFF"

    def explained(self, alices_scale: ByParity) -> ByParity:
        """The variance of Alice's I and of her Q that Bob's samples explain, in her own units."""
        variances = self.even_variance or math.inf, self.odd_variance or math.inf
        even, odd = (
            (with_i * with_i / variances[0] + with_q * with_q / variances[1]) * scale * scale
            for (with_i, with_q), scale in zip(((self.ii, self.iq), (self.qi, self.qq)), alices_scale, strict=True)
        )
        return even, odd


@dataclass(frozen=True)
class Bends(_Statement):
    """The covariances of Alice's standardised I and Q with the bends of Bob's symbols, hers named first."""

    ii: float
    iq: float
    qi: float
    qq: float

    LAYOUT = "FFFF"

    def covariances(self, alice: AliceMoments) -> tuple[ByParity, ByParity]:
        """In her own units."""
        even, odd = alice.even_scale, alice.odd_scale
        return (even * self.ii, even * self.iq), (odd * self.qi, odd * self.qq)


@dataclass(frozen=True)
class Statements:
    """Both sites' statements, Bob's first. The moments are there under a calibration.

    Bob's ends with `bends`: one for each calibration that declares a constellation, since they depend on its Va.
    """

    bob: Findings
    bob_moments: BobMoments | None
    bends: tuple[Bends, ...]
    alice: Findings
    alice_moments: AliceMoments | None

    @classmethod
    def read(cls, reader: Reader, with_moments: bool, constellations: int = 0) -> Self:
        bobs = read_bobs(reader, with_moments, constellations)
        return cls(*bobs, Findings.read(reader), AliceMoments.read(reader) if with_moments else None)

    @property
    def snr(self) -> float:
        """By the share of Alice's variance that Bob's samples explain; 0 without moments."""
        alice, bob = self.alice_moments, self.bob_moments
        if not (alice and bob):
            return 0.0
        explained = sum(bob.explained((1.0, 1.0)))
        return explained / max(alice.even_variance + alice.odd_variance - explained, 1e-9)

    def picked_share(self, direction: Direction) -> float:
        """Of outliers that were excluded at the receiver, and that no pilots at the transmitter explain.

        max(the receiver's outlier_share - 1.2 x the transmitter's, 0).
        """
        receiver, transmitter = (self.alice, self.bob)[:: 1 if direction == "reverse" else -1]
        return max(receiver.outlier_share - _PILOTS_ROOM * transmitter.outlier_share, 0)

    def moments(self, counts: tuple[int, int], direction: Direction) -> Moments:
        alice, bob = self.alice_moments, self.bob_moments
        assert alice and bob
        ii, iq = alice.even_scale * bob.ii * bob.even_scale, alice.even_scale * bob.iq * bob.odd_scale
        qi, qq = alice.odd_scale * bob.qi * bob.even_scale, alice.odd_scale * bob.qq * bob.odd_scale
        scale, variance = max(alice.even_scale, alice.odd_scale), max(alice.variances)
        order = 1 if direction == "reverse" else -1
        sites: tuple[_SiteMoments, ...] = alice, bob
        (receiver, transmitter), (at_receiver, at_transmitter) = sites[::order], (self.alice, self.bob)[::order]
        return Moments(
            counts,
            received=receiver.variances,
            sent=transmitter.variances,
            covariances=((ii, iq), (qi, qq)) if direction == "reverse" else ((ii, qi), (iq, qq)),
            blur=(bob.rounding_variance + alice.dither_variance) * scale / (variance or math.inf) * scale,
            received_kurtosis=receiver.kurtosis,
            residual_kurtosis=bob.residual_kurtosis,
            residual_hidden_share=bob.residual_hidden_share,
            hidden_share=at_receiver.hidden_share + _PICKED_OUT * self.picked_share(direction),
            spread=at_transmitter.spread,
            received_shape=receiver.shape,
            residual_shape=bob.residual_shape,
            calm_scores=at_receiver.calm_scores,
            departure_score=transmitter.departure_score,
        )


def read_bobs(
    reader: Reader, with_moments: bool, constellations: int = 0
) -> tuple[Findings, BobMoments | None, tuple[Bends, ...]]:
    findings, moments = Findings.read(reader), BobMoments.read(reader) if with_moments else None
    return findings, moments, tuple(Bends.read(reader) for _ in range(constellations))
