"""What a link gives its two sites and the eavesdropper, from covariance matrices. Imports nothing of cvrecon.

Coherent states cross an entangling cloner, whose two modes the eavesdropper keeps. The detector's loss and noise are
trusted. Variances are in shot-noise units, and results in bits.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

# Rows of the joint covariance matrix. A quadrature, 0 for I and 1 for Q, is added to the last two.
EVE, SENT, RECEIVED = [0, 1, 2, 3], 4, 6
SYMPLECTIC_FORM = np.kron(np.eye(2), [[0, 1], [-1, 0]])


@dataclass(frozen=True)
class Devices:
    va: float
    eta: float
    electronic_noise: float
    detection: str = "homodyne"
    direction: str = "reverse"
    va_q: float | None = None
    electronic_noise_q: float | None = None

    @property
    def samples_per_symbol(self):
        return 2 if self.detection == "heterodyne" else 1

    @property
    def gain(self):
        """The share of the arriving variance that one sample shows."""
        return self.eta / self.samples_per_symbol

    @property
    def modulation(self):
        return np.array([self.va, self.va if self.va_q is None else self.va_q])

    @property
    def floor(self):
        """The variance of an I and of a Q sample in the dark."""
        noise_q = self.electronic_noise if self.electronic_noise_q is None else self.electronic_noise_q
        return 1 + np.array([self.electronic_noise, noise_q])


@dataclass(frozen=True)
class Channel:
    """The transmittance is below 1. The noises are referred to the output, so that a dark channel has some too."""

    transmittance: float
    noise_i: float
    noise_q: float

    @classmethod
    def with_excess_noise(cls, transmittance, excess_noise):
        return cls(transmittance, transmittance * excess_noise, transmittance * excess_noise)

    @property
    def noise(self):
        return np.array([self.noise_i, self.noise_q])


def information(devices, channel, quadrature=0):
    """Between one sample of each site, under Gaussian modulation."""
    signal = devices.gain * channel.transmittance * devices.modulation
    return math.log2(1 + (signal / (devices.floor + devices.gain * channel.noise))[quadrature]) / 2


def holevo(devices, channel, quadratures=None, disclosed=None):
    """What she knows of the reference site's `quadratures` in one symbol; by default, of all that are measured.

    She also has both sites' values in the quadrature `disclosed`.
    """
    quadratures = range(devices.samples_per_symbol) if quadratures is None else quadratures
    reference = RECEIVED if devices.direction == "reverse" else SENT
    public = [] if disclosed is None else [SENT + disclosed, RECEIVED + disclosed]
    joint = _joint_covariance(devices, channel)
    return _eve_entropy(joint, public) - _eve_entropy(joint, public + [reference + each for each in quadratures])


def key_rate(devices, channel, beta=1.0):
    """A symbol's, in the limit of a long batch. It may be negative."""
    shared = sum(information(devices, channel, each) for each in range(devices.samples_per_symbol))
    return beta * shared - holevo(devices, channel)


def _joint_covariance(devices, channel):
    passed, lost = math.sqrt(channel.transmittance), math.sqrt(1 - channel.transmittance)
    injected = 1 + channel.noise / lost**2
    thermal = math.sqrt(injected.prod())
    # One half of her entangled pair is squeezed, which lets the noise differ between the quadratures.
    entangled = np.diag([1, -1] * np.sqrt((thermal**2 - 1) * injected / thermal))

    sources = np.diag(
        [*devices.modulation, 1, 1, *injected, thermal, thermal, *(devices.floor - devices.gain)]
    )  # the modulation, its vacuum, the half that she injects, the half that she keeps, the detector
    sources[4:6, 6:8] = sources[6:8, 4:6] = entangled
    seen = math.sqrt(devices.gain)
    mixing = np.kron(
        [
            [-lost, -lost, passed, 0, 0],
            [0, 0, 0, 1, 0],
            [1, 0, 0, 0, 0],
            [seen * passed, seen * passed, seen * lost, 0, 1],
        ],
        np.eye(2),
    )
    return mixing @ sources @ mixing.T


def _eve_entropy(joint, known):
    """The von Neumann entropy of her two modes, given the classical values `known`."""
    state = joint[np.ix_(EVE, EVE)]
    if known:
        cross = joint[np.ix_(EVE, known)]
        state = state - cross @ np.linalg.solve(joint[np.ix_(known, known)], cross.T)
    # Each symplectic eigenvalue comes twice.
    photons = np.maximum(np.abs(np.linalg.eigvals(SYMPLECTIC_FORM @ state)) - 1, 0) / 2
    return float((xlogy(photons + 1, photons + 1) - xlogy(photons, photons)).sum()) / math.log(4)


@dataclass(frozen=True, eq=False)
class Constellation:
    """Coherent amplitudes and their probabilities, for heterodyne detection and reverse reconciliation.

    The bound is that of Denys, Brown and Leverrier, Quantum 5, 540, with the detector trusted.
    """

    amplitudes: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def scaled(cls, points, weights, va):
        probabilities = weights / weights.sum()
        return cls(points * math.sqrt(va / 2 / (probabilities @ np.abs(points) ** 2)), probabilities)

    @classmethod
    def square(cls, levels, weights, va):
        return cls.scaled(np.add.outer(levels, 1j * levels).ravel(), np.outer(weights, weights).ravel(), va)

    @classmethod
    def psk(cls, order, va):
        return cls.scaled(np.exp(2j * np.pi * (np.arange(order) + 0.5) / order), np.ones(order), va)

    @classmethod
    def qam(cls, order, va, shaping=0.0):
        side = math.isqrt(order)
        levels = np.arange(1.0 - side, side, 2)
        return cls.square(levels, np.exp(-shaping * levels**2), va)

    @classmethod
    def truncated_gaussian(cls, deviations, va):
        """Each quadrature is cut at `deviations` of the Gaussian; `va` is the variance that is left."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        return cls.square(nodes, weights * np.exp(-((deviations * nodes) ** 2) / 2), va)

    @property
    def va(self):
        return 2 * float(self.probabilities @ np.abs(self.amplitudes) ** 2)

    @cached_property
    def correlation_and_spread(self):
        """C and w of the paper."""
        brightest = float(np.abs(self.amplitudes).max())
        photons = np.arange(int(brightest**2 + 8 * brightest + 20))[:, None]
        sizes = np.abs(self.amplitudes)
        states = np.exp(xlogy(photons, sizes) - sizes**2 / 2 - gammaln(photons + 1) / 2)
        states = states * np.exp(1j * photons * np.angle(self.amplitudes))
        roots = np.sqrt(self.probabilities)
        # The mean state is too ill-conditioned to invert; in its own basis the inverse cancels.
        basis, singular, rows = np.linalg.svd(states * roots, full_matrices=False)
        lowering = basis[:-1].conj().T @ (np.sqrt(photons[1:]) * basis[1:])
        lowered = (basis * singular) @ lowering @ rows
        overlaps = (states.conj() * lowered).sum(axis=0)
        correlation = float((overlaps.conj() * roots * self.amplitudes).real.sum())
        return correlation, float((np.abs(lowered - states * overlaps) ** 2).sum())

    @cached_property
    def means_and_spread(self):
        """The means of the paper's a_tau in each state, and w, with no Fock space. Only for points that lie far apart.

        For the Gram matrix G of the weighted states and the diagonal D of their amplitudes, a_tau is G D / G.
        """
        points, roots = self.amplitudes, np.sqrt(self.probabilities)
        overlaps = np.exp(np.outer(points.conj(), points) - np.add.outer(*[np.abs(points) ** 2] * 2) / 2)
        gram = overlaps * np.outer(roots, roots)
        values, vectors = np.linalg.eigh(gram)
        root, inverse_root = ((vectors * values**power) @ vectors.conj().T for power in (0.5, -0.5))
        lowered = (gram * points) @ inverse_root
        means = np.diag(root @ lowered) / self.probabilities
        return means, float((np.abs(lowered) ** 2).sum() - self.probabilities @ np.abs(means) ** 2)

    def holevo_of_moments(self, devices, c1, c2, photons):
        """For any channel, linear or not, with the paper's c1, c2 and n_B."""
        va, spread = self.va, self.correlation_and_spread[1]
        certain = 2 * c1 - 2 * math.sqrt(spread * (photons - 2 * c2**2 / va))
        passed = max(certain, 0) ** 2 / (va * (va + 2))
        return holevo(replace(devices, va=va), Channel(passed, *[2 * photons - passed * va] * 2))

    def certain_correlation(self, channel):
        """Z of the paper: the least correlation of the two modes that this channel's moments allow."""
        correlation, spread = self.correlation_and_spread
        return 2 * math.sqrt(channel.transmittance) * correlation - math.sqrt(2 * channel.noise.mean() * spread)

    def holevo(self, devices, channel):
        va = self.va
        passed = max(self.certain_correlation(channel), 0) ** 2 / (va * (va + 2))
        noise = max((channel.transmittance - passed) * va + channel.noise.mean(), 0)
        return holevo(replace(devices, va=va), Channel(passed, noise, noise))

    def information(self, devices, channel):
        """A symbol's: the entropy of the received density on a grid, less that of the noise."""
        deviations = np.sqrt(devices.floor + devices.gain * channel.noise)
        arriving = 2 * math.sqrt(devices.gain * channel.transmittance) * self.amplitudes
        step, kernels = 0.25, []
        for centres in (arriving.real / deviations[0], arriving.imag / deviations[1]):
            grid = np.arange(centres.min() - 8, centres.max() + 8, step)
            kernels.append(np.exp(-(np.subtract.outer(grid, centres) ** 2) / 2) / math.sqrt(2 * math.pi))
        density = (kernels[0] * self.probabilities) @ kernels[1].T
        return float(-xlogy(density, density).sum() * step**2 - math.log(2 * math.pi * math.e)) / math.log(2)
