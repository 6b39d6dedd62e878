"""What each site publishes about its framed samples, so that both can size the secret."""

import math
import struct
from dataclasses import astuple, dataclass
from typing import ClassVar, Self

from common.model.calibration import Direction
from common.model.errors import ProtocolError
from common.model.reader import Reader
from common.secret.estimation import Moments

_PICKED_OUT = 20.0  # variances: the square of the largest samples, which the eavesdropper would like to see go
_PILOTS_ROOM = 1.2  # for the two sites' counts of the same pilots


@dataclass(frozen=True)
class _Statement:
    LAYOUT: ClassVar[struct.Struct]
    SIGNED: ClassVar[int] = 0  # so many of the last fields may be negative

    def encode(self) -> bytes:
        return self.LAYOUT.pack(*astuple(self))

    @classmethod
    def read(cls, reader: Reader) -> Self:
        values = cls.LAYOUT.unpack(reader.take(cls.LAYOUT.size))
        if not all(map(math.isfinite, values)) or min(values[: len(values) - cls.SIGNED]) < 0:
            raise ProtocolError("a statement about the samples is out of range")
        return cls(*values)


@dataclass(frozen=True)
class Findings(_Statement):
    """Where a site's samples belie a premise. Shares are of the framed samples.

    `cut_variance` is the share of the variance that light tails are sure to hide, and `hidden_share` the share that all
    faults together may. `departure` and `dependence_bits` are a transmitter's distance from Gaussian modulation, in
    shape and in time. `outlier_share` counts excluded samples that stand out.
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

    LAYOUT = struct.Struct("<?10f")

    @property
    def spread(self) -> float:
        """A bound on the w of Denys, Brown and Leverrier, which is 0 for Gaussian modulation.

        w <= (departure + clipped, filled and cut shares) / 4 + ln(2) (dependence_bits + echo_bits)

        The tests compute w for small departures of several kinds, and find it under a fifth of these figures.
        """
        in_shape = self.departure + self.clipped_share + self.filled_share + self.cut_share
        return in_shape / 4 + math.log(2) * (self.dependence_bits + self.echo_bits)


@dataclass(frozen=True)
class _SiteMoments(_Statement):
    """Plain variances, in the site's own units. `kurtosis` is the excess one, where that is clearly above 0."""

    even_variance: float
    odd_variance: float
    kurtosis: float


@dataclass(frozen=True)
class AliceMoments(_SiteMoments):
    """The scales turn the protocol's standardised even and odd samples back into her units."""

    even_scale: float
    odd_scale: float
    dither_variance: float

    LAYOUT = struct.Struct("<2df2df")


@dataclass(frozen=True)
class BobMoments(_SiteMoments):
    """The covariances of Alice's standardised I and Q with his own, hers named first, and his error in her values.

    The residual is what is left of the receiver's samples, given the transmitter's. Its figures are as a site's.
    """

    rounding_variance: float
    residual_kurtosis: float
    residual_hidden_share: float
    residual_cut_variance: float
    ii: float
    iq: float
    qi: float
    qq: float

    LAYOUT = struct.Struct("<2d5f4d")
    SIGNED = 4


@dataclass(frozen=True)
class Statements:
    """Both sites' statements, Bob's first. The moments are there under a calibration."""

    bob: Findings
    bob_moments: BobMoments | None
    alice: Findings
    alice_moments: AliceMoments | None

    @staticmethod
    def sizes(with_moments: bool) -> tuple[int, int]:
        """Of Bob's and of Alice's, in bytes."""
        own = Findings.LAYOUT.size
        return own + with_moments * BobMoments.LAYOUT.size, own + with_moments * AliceMoments.LAYOUT.size

    @classmethod
    def read(cls, reader: Reader, with_moments: bool) -> Self:
        bob, bob_moments = Findings.read(reader), BobMoments.read(reader) if with_moments else None
        return cls(bob, bob_moments, Findings.read(reader), AliceMoments.read(reader) if with_moments else None)

    def picked_share(self, direction: Direction) -> float:
        """Of outliers that were excluded at the receiver, and that no pilots at the transmitter explain.

        max(the receiver's outlier_share - 1.2 x the transmitter's, 0).
        """
        receiver, transmitter = (self.alice, self.bob)[:: 1 if direction == "reverse" else -1]
        return max(receiver.outlier_share - _PILOTS_ROOM * transmitter.outlier_share, 0)

    def moments(self, counts: tuple[int, int], direction: Direction) -> Moments:
        alice, bob = self.alice_moments, self.bob_moments
        assert alice and bob
        ii, iq = alice.even_scale * bob.ii, alice.even_scale * bob.iq
        qi, qq = alice.odd_scale * bob.qi, alice.odd_scale * bob.qq
        scale, variance = max(alice.even_scale, alice.odd_scale), max(alice.even_variance, alice.odd_variance)
        order = 1 if direction == "reverse" else -1
        sites: tuple[_SiteMoments, ...] = alice, bob
        (receiver, transmitter), (at_receiver, at_transmitter) = sites[::order], (self.alice, self.bob)[::order]
        return Moments(
            counts,
            received=(receiver.even_variance, receiver.odd_variance),
            sent=(transmitter.even_variance, transmitter.odd_variance),
            covariances=((ii, iq), (qi, qq)) if direction == "reverse" else ((ii, qi), (iq, qq)),
            blur=(bob.rounding_variance + alice.dither_variance) * scale / (variance or math.inf) * scale,
            received_kurtosis=receiver.kurtosis,
            residual_kurtosis=bob.residual_kurtosis,
            residual_hidden_share=bob.residual_hidden_share,
            hidden_share=at_receiver.hidden_share + _PICKED_OUT * self.picked_share(direction),
            spread=at_transmitter.spread,
        )
