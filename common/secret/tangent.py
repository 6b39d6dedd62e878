"""A bound on the eavesdropper that is linear in a batch's moments: a tangent plane of the Holevo bound.

Her information is concave in the covariance matrix, so the plane lies above it everywhere, and averaged moments bound
her total over exactly the samples that were averaged. The charges of several batches add up, as do their variances.
A constellation's bound is concave too: it is the Gaussian one, which falls as the amplitude rises under a fixed
variance, at an amplitude that is convex in the moments.
Everything is for one sample of the receiver, in shot-noise units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from common.secret.discrete import States
from common.secret.optics import Devices

_AMPLITUDE_STEP, _NOISE_STEP = 1e-4, 1e-2  # of the central differences: shares of the amplitude and of the excess
_LEAST_CONTACT = 1e-4  # of the amplitude without loss
_HIGHEST_CONTACT = 0.9995  # of the amplitude without loss, so that a difference stays physical
_LEAST_EXCESS = 1e-6


@dataclass(frozen=True)
class Reception:
    """What `samples` samples show: the received signal's amplitude a, and the variance v of the rest.

    `square_variance` is the variance of the squared residual, 2 v^2 if that is Gaussian. `blur` is the variance that
    Bob's imperfect knowledge of Alice's values adds to one sample's estimate of a. `bend` is a constellation's h.
    """

    samples: int
    amplitude: float
    noise: float
    square_variance: float
    blur: float = 0.0
    bend: float = 0.0

    @property
    def amplitude_variance(self) -> float:
        """Of one sample's estimate of a: v + 2 a^2."""
        return self.noise + 2 * self.amplitude**2

    @property
    def fourth_moment(self) -> float:
        """At least that of a sample as Bob knows it: a Gaussian's, and what the tails have more."""
        return 3 * (self.noise + self.amplitude**2 + self.blur) ** 2 + max(self.square_variance - 2 * self.noise**2, 0)


class Charge(NamedTuple):
    """An estimate of the eavesdropper's information in bits, and that estimate's variance."""

    bits: float
    variance: float


@dataclass(frozen=True)
class Tangent:
    """The Holevo bound chi in bits a sample at the point (a0, v0), with A = d chi / da and B = d chi / dv there.

    The point must be physical. Under a constellation, `by_bend` is d chi / dh, and `bend_power` that of its `States`.
    """

    amplitude: float
    noise: float
    holevo: float
    by_amplitude: float
    by_noise: float
    by_bend: float = 0.0
    bend_power: float = 0.0

    @classmethod
    def at(cls, devices: Devices, amplitude: float, excess: float) -> Self:
        """`excess` is the noise at the receiver beyond the vacuum's and the detector's."""
        if states := devices.states:
            return cls._of_constellation(devices, states, amplitude, excess)

        def chi(stretch: float = 0, rise: float = 0) -> float:
            link = devices.receiving(amplitude * (1 + stretch), excess * (1 + rise))
            return link.holevo / devices.samples_per_symbol

        by_amplitude = (chi(_AMPLITUDE_STEP) - chi(-_AMPLITUDE_STEP)) / (2 * _AMPLITUDE_STEP * amplitude)
        by_noise = (chi(rise=_NOISE_STEP) - chi(rise=-_NOISE_STEP)) / (2 * _NOISE_STEP * excess)
        return cls(amplitude, 1 + devices.electronic_noise + excess, chi(), by_amplitude, by_noise)

    @classmethod
    def _of_constellation(cls, devices: Devices, states: States, amplitude: float, excess: float) -> Self:
        """A Gaussian plane (A', B') near the certain amplitude a', in which the root in a' gives way to its tangent.

        Under a fixed variance that plane falls with a' by G = 2 a' B' - A'. So, at the excess u0:

            A = 2 a0 B' - G alignment,    B = B' + G sqrt(spread / u0) / 2,    d chi / dh = -G
        """
        floor, certain = 1 + devices.electronic_noise, states.certain_amplitude(amplitude, excess)
        beyond_floor, contact = excess + amplitude**2, contact_within(devices, certain, excess)[0]
        plane = cls.at(devices.gaussian, contact, max(beyond_floor - contact**2, excess))
        fall = 2 * contact * plane.by_noise - plane.by_amplitude
        return replace(
            plane,
            amplitude=amplitude,
            noise=floor + excess,
            holevo=plane.height(certain, floor + beyond_floor - certain**2),
            by_amplitude=2 * amplitude * plane.by_noise - fall * states.alignment,
            by_noise=plane.by_noise + fall * math.sqrt(states.spread / excess) / 2,
            by_bend=-fall,
            bend_power=states.bend_power,
        )

    def height(self, amplitude: float, noise: float, bend: float = 0.0) -> float:
        """chi0 + A (a - a0) + B (v + (a - a0)^2 - v0) + h d chi / dh: linear in a, h and the variance v + a^2."""
        shift = amplitude - self.amplitude
        rise = self.by_amplitude * shift + self.by_noise * (noise + shift**2 - self.noise)
        return self.holevo + rise + self.by_bend * bend

    def charge(self, seen: Reception) -> Charge:
        """n times the height, with the variance n (A^2 (v + 2 a^2) + B^2 var(r^2) + (A - 2 a0 B)^2 blur).

        Away from the point of contact, the slope in a is A + 2 B (a - a0), and that takes the place of A. The bend's
        error is added to the root, however it may depend on the others. Fourth moments bound it.
        """
        variance = self.slope(seen) ** 2 * seen.amplitude_variance + self.by_noise**2 * seen.square_variance
        variance += (self.by_amplitude - 2 * self.amplitude * self.by_noise) ** 2 * seen.blur
        of_bend = self.by_bend**2 * self.bend_power * math.sqrt(seen.fourth_moment)
        variance += of_bend + 2 * math.sqrt(variance * of_bend)
        return Charge(seen.samples * self.height(seen.amplitude, seen.noise, seen.bend), seen.samples * variance)

    def slope(self, seen: Reception) -> float:
        return self.by_amplitude + 2 * self.by_noise * (seen.amplitude - self.amplitude)


def contact_within(devices: Devices, amplitude: float, excess: float) -> tuple[float, float]:
    """The nearest point at which a plane may touch: a physical one, with room for the differences."""
    lossless = devices.lossless_amplitude
    return min(max(amplitude, _LEAST_CONTACT * lossless), _HIGHEST_CONTACT * lossless), max(excess, _LEAST_EXCESS)


def deviations(epsilon: float) -> float:
    """z = sqrt(2 ln(1 / epsilon)): a Gaussian's tail beyond it holds less than epsilon."""
    return math.sqrt(-2 * math.log(epsilon))


def upper_bound(charges: Sequence[Charge], width: float) -> float:
    """sum(bits) + z sqrt(sum(variance)). For several batches, no plane may depend on the samples that it charges."""
    return sum(charge.bits for charge in charges) + width * math.sqrt(sum(charge.variance for charge in charges))
