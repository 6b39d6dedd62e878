"""A bound on the eavesdropper that is linear in a batch's moments: a tangent plane of the Holevo bound.

Her information is concave in the covariance matrix, so the plane lies above it everywhere, and averaged moments bound
her total over exactly the samples that were averaged. The charges of several batches add up, as do their variances.
Everything is for one sample of the receiver, in shot-noise units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from common.secret.optics import Devices

_AMPLITUDE_STEP, _NOISE_STEP = 1e-4, 1e-2  # of the central differences: shares of the amplitude and of the excess


@dataclass(frozen=True)
class Reception:
    """What `samples` samples show: the received signal's amplitude a, and the variance v of the rest.

    `square_variance` is the variance of the squared residual, 2 v^2 if that is Gaussian. `blur` is the variance that
    Bob's imperfect knowledge of Alice's values adds to one sample's estimate of a.
    """

    samples: int
    amplitude: float
    noise: float
    square_variance: float
    blur: float = 0.0

    @property
    def amplitude_variance(self) -> float:
        """Of one sample's estimate of a: v + 2 a^2."""
        return self.noise + 2 * self.amplitude**2


class Charge(NamedTuple):
    """An estimate of the eavesdropper's information in bits, and that estimate's variance."""

    bits: float
    variance: float


@dataclass(frozen=True)
class Tangent:
    """The Holevo bound chi in bits a sample at the point (a0, v0), with A = d chi / da and B = d chi / dv there.

    The point must be physical.
    """

    amplitude: float
    noise: float
    holevo: float
    by_amplitude: float
    by_noise: float

    @classmethod
    def at(cls, devices: Devices, amplitude: float, excess: float) -> Self:
        """`excess` is the noise at the receiver beyond the vacuum's and the detector's."""

        def chi(stretch: float = 0, rise: float = 0) -> float:
            link = devices.receiving(amplitude * (1 + stretch), excess * (1 + rise))
            return link.holevo / devices.samples_per_symbol

        by_amplitude = (chi(_AMPLITUDE_STEP) - chi(-_AMPLITUDE_STEP)) / (2 * _AMPLITUDE_STEP * amplitude)
        by_noise = (chi(rise=_NOISE_STEP) - chi(rise=-_NOISE_STEP)) / (2 * _NOISE_STEP * excess)
        return cls(amplitude, 1 + devices.electronic_noise + excess, chi(), by_amplitude, by_noise)

    def height(self, amplitude: float, noise: float) -> float:
        """chi0 + A (a - a0) + B (v + (a - a0)^2 - v0), which is linear in a and in the variance v + a^2."""
        shift = amplitude - self.amplitude
        return self.holevo + self.by_amplitude * shift + self.by_noise * (noise + shift**2 - self.noise)

    def charge(self, seen: Reception) -> Charge:
        """n times the height, with the variance n (A^2 (v + 2 a^2) + B^2 var(r^2) + (A - 2 a0 B)^2 blur).

        Away from the point of contact, the slope in a is A + 2 B (a - a0), and that takes the place of A.
        """
        variance = self.slope(seen) ** 2 * seen.amplitude_variance + self.by_noise**2 * seen.square_variance
        variance += (self.by_amplitude - 2 * self.amplitude * self.by_noise) ** 2 * seen.blur
        return Charge(seen.samples * self.height(seen.amplitude, seen.noise), seen.samples * variance)

    def slope(self, seen: Reception) -> float:
        return self.by_amplitude + 2 * self.by_noise * (seen.amplitude - self.amplitude)


def deviations(epsilon: float) -> float:
    """z = sqrt(2 ln(1 / epsilon)): a Gaussian's tail beyond it holds less than epsilon."""
    return math.sqrt(-2 * math.log(epsilon))


def upper_bound(charges: Sequence[Charge], width: float) -> float:
    """sum(bits) + z sqrt(sum(variance)). For several batches, no plane may depend on the samples that it charges."""
    return sum(charge.bits for charge in charges) + width * math.sqrt(sum(charge.variance for charge in charges))
