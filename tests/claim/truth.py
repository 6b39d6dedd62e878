"""A link's true information and Holevo bound, summed over the samples that a batch kept.

The figures are those of the optical channel. Clipping, rounding and the exclusion of outliers come after it and earn
no discount, because no analysis grants one. A sample that the recorder made up has no information.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from tests.claim.oracle import Constellation, holevo, information

NO_MODULATION = 1e-9


@dataclass(frozen=True)
class Truth:
    information: float
    eavesdropper: float

    @property
    def bound(self):
        return max(0.0, self.information - self.eavesdropper)


def _informative_and_exposed(scene, kept):
    """A made-up sample of the receiver tells her nothing, but the transmitter's value still crossed the channel."""
    measured = kept & ~scene.made_up
    return measured, measured if scene.devices.direction == "reverse" else kept & ~scene.made_up_at_both


def _total(scene, samples, bits):
    """The sum of `bits(channel, quadrature)` over a mask of samples."""
    return sum(
        count * bits(channel, quadrature)
        for quadrature in (0, 1)
        for channel, count in zip(
            scene.channels, np.bincount(scene.channel_of[samples & (scene.quadrature == quadrature)]), strict=False
        )
        if count
    )


def _of_partner(mask):
    return mask.reshape(-1, 2)[:, ::-1].ravel()


@dataclass(frozen=True)
class Independent:
    """A fresh Gaussian value for each sample. I has `tilt` more than Va, as a share of it, and Q as much less."""

    tilt: float = 0.0

    def truth(self, scene, kept):
        devices = replace(scene.devices, va=scene.devices.va * (1 + self.tilt), va_q=scene.devices.va * (1 - self.tilt))
        informative, exposed = _informative_and_exposed(scene, kept)
        shared = _total(scene, informative, lambda channel, quadrature: information(devices, channel, quadrature))
        eavesdropper, alone = 0.0, exposed
        if devices.detection == "heterodyne":
            whole, half_public = exposed & _of_partner(exposed), exposed & _of_partner(scene.excluded)
            alone = exposed & ~whole & ~half_public
            eavesdropper += _total(scene, whole, lambda channel, _: holevo(devices, channel) / 2)
            eavesdropper += _total(scene, half_public, lambda channel, own: holevo(devices, channel, [own], 1 - own))
        return Truth(shared, eavesdropper + _total(scene, alone, lambda channel, own: holevo(devices, channel, [own])))


@dataclass(frozen=True)
class Discrete:
    constellation: Constellation

    def truth(self, scene, kept):
        informative, exposed = _informative_and_exposed(scene, kept)
        return Truth(
            _total(scene, informative, lambda channel, _: self.constellation.information(scene.devices, channel) / 2),
            _total(scene, exposed, lambda channel, _: self.constellation.holevo(scene.devices, channel) / 2),
        )


# Over a steady channel, an orthogonal change of basis turns correlated Gaussian values into independent ones, whose
# variances are the eigenvalues. The two classes below know those, as multiples of Va.


def _per_sample(scene, bits, eigenvalues):
    if not eigenvalues.size:
        return eigenvalues
    logs = np.log(np.maximum(eigenvalues, NO_MODULATION))
    grid = np.linspace(logs.min() - 0.1, logs.max() + 0.1, 60)
    (channel,) = scene.channels
    values = [bits(replace(scene.devices, va=scene.devices.va * scale), channel) for scale in np.exp(grid)]
    return CubicSpline(grid, values)(logs)


def _mean_information(devices, channel):
    return (information(devices, channel, 0) + information(devices, channel, 1)) / 2


def _mean_holevo(devices, channel):
    if devices.detection == "heterodyne":
        return holevo(devices, channel) / 2
    return (holevo(devices, channel, [0]) + holevo(devices, channel, [1])) / 2


@dataclass(frozen=True, eq=False)
class Stationary:
    """Gaussian values with this power spectrum. It holds where whole stretches are kept."""

    spectrum: np.ndarray

    def truth(self, scene, kept):
        informative, exposed = _informative_and_exposed(scene, kept)
        return Truth(
            informative.sum() * _per_sample(scene, _mean_information, self.spectrum).mean(),
            exposed.sum() * _per_sample(scene, _mean_holevo, self.spectrum).mean(),
        )


@dataclass(frozen=True, eq=False)
class Copies:
    """Sample k is the value numbered `source[k]` with the variance `power[k]`, plus a `fresh` variance of its own.

    Excluded samples are public, so of a value that has a copy among them only what blurs that copy is left.
    """

    source: np.ndarray
    power: np.ndarray
    fresh: float = 0.0

    def truth(self, scene, kept):
        informative, exposed = _informative_and_exposed(scene, kept)
        shared = self._sum(scene, informative, _mean_information)
        given_away = shared - self._sum(scene, informative, _mean_information, once_disclosed=True)
        return Truth(shared, given_away + self._sum(scene, exposed, _mean_holevo, once_disclosed=True))

    def _sum(self, scene, samples, bits, once_disclosed=False):
        origins = scene.origin[samples]
        gathered = np.bincount(self.source[origins], self.power[origins], minlength=self.source.size)
        if once_disclosed:
            public = self.source[scene.origin[scene.excluded & ~scene.made_up_at_both]]
            gathered[public] *= min(1, self.fresh + scene.jitter**2)
        gathered = gathered[gathered > 0]
        others = (origins.size - gathered.size) * _per_sample(scene, bits, np.array([self.fresh]))[0]
        return float(_per_sample(scene, bits, gathered + self.fresh).sum() + others)
