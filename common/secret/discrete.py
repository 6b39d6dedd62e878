"""What the bound of Denys, Brown and Leverrier (Quantum 5, 540) needs to know of a constellation's coherent states.

With m = Va / 2 photons, tau = sum p_k |alpha_k><alpha_k| and a_tau = tau^(1/2) a tau^(-1/2):

    b_k = <alpha_k| a_tau |alpha_k>,    C = Re sum p_k conj(b_k) alpha_k,    w = sum p_k (|a_tau |alpha_k>|^2 - |b_k|^2)

The eavesdropper knows no more than under Gaussian modulation with the same received variance and the correlation

    Z = 2 c1 - 2 sqrt(w (n_B - c2^2 / m)),    c1 = Re mean(conj(b_k) y),    c2 = Re mean(conj(alpha_k) y)

Here that is put in terms of one received sample, in shot-noise units: its amplitude a, its excess noise u, and its
`bend` h, which is the part of c1 that a linear channel does not give.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from common.model.modulation import Declaration
from common.signal.points import Complexes, Points, points_of


@dataclass(frozen=True, eq=False)
class States:
    """`alignment` is C / sqrt(m (m + 1)), and `spread` is w / (m + 1). For Gaussian modulation they would be 1 and 0.

    `bends` is (b_k - C alpha_k / m) sqrt(2 / (m + 1)) for each point. h is the mean covariance of a received
    quadrature with that of the bends.
    """

    points: Points
    alignment: float
    spread: float
    bends: Complexes

    def certain_amplitude(self, amplitude: float, excess: float) -> float:
        """a' = alignment a + h - sqrt(spread u), at h = 0. It is Z sqrt(eta / (4 (m + 1))), and may be negative."""
        return self.alignment * amplitude - math.sqrt(self.spread * max(excess, 0))

    @property
    def misalignment(self) -> float:
        return math.sqrt(max(1 - self.alignment**2, 0))

    @property
    def bend_power(self) -> float:
        """At least the root of the mean fourth power of a quadrature of the bends, under any phase."""
        return math.sqrt(self.points.probabilities @ np.abs(self.bends) ** 4 / 2)


@lru_cache(maxsize=1024)
def states_of(declaration: Declaration, va: float) -> States:
    """tau is too ill-conditioned to invert. If the columns sqrt(p_k) |alpha_k> have the thin SVD U s V', then
    sqrt(p_k) a_tau |alpha_k> is column k of U s U' a U V'.

    The constellation's symmetry S splits tau by the photon number modulo S, and a leads from each block to the one
    before. So one point of each orbit is enough.
    """
    points, photons = points_of(declaration), va / 2
    symmetry = points.symmetry
    amplitudes = points.values[::symmetry] * math.sqrt(photons / 2)
    roots = np.sqrt(symmetry * points.probabilities[::symmetry])
    states = _coherent_states(amplitudes, symmetry)
    blocks = [np.linalg.svd(states[first::symmetry] * roots, full_matrices=False) for first in range(symmetry)]
    lowered = np.zeros_like(states)
    for first, (basis, _, rows) in enumerate(blocks):
        lowered[first::symmetry] = basis @ rows
    lowered = np.roll(np.sqrt(np.arange(len(states)))[:, None] * lowered, -1, axis=0)
    for first, (basis, singular, _) in enumerate(blocks):
        lowered[first::symmetry] = (basis * singular) @ (basis.conj().T @ lowered[first::symmetry])
    overlaps = (states.conj() * lowered).sum(axis=0)
    correlation = float((overlaps.conj() * roots * amplitudes).real.sum())
    spread = float((np.abs(lowered - states * overlaps) ** 2).sum())
    bends = (overlaps / roots - correlation / photons * amplitudes) * math.sqrt(2 / (photons + 1))
    return States(
        points,
        alignment=min(correlation / math.sqrt(photons * (photons + 1)), 1.0),
        spread=spread / (photons + 1),
        bends=np.outer(bends, np.exp(2j * np.pi * np.arange(symmetry) / symmetry)).ravel(),
    )


def _coherent_states(amplitudes: Complexes, symmetry: int) -> Complexes:
    """One column for each, over a multiple of `symmetry` photon numbers, beyond which the brightest has ended."""
    sizes = np.abs(amplitudes)
    brightest = float(sizes.max())
    numbers = np.arange(symmetry * math.ceil((brightest**2 + 10 * brightest + 30) / symmetry))
    log_factorials = np.cumsum(np.log(np.maximum(numbers, 1)))
    return np.asarray(np.exp(np.outer(numbers, np.log(amplitudes)) - np.add.outer(log_factorials, sizes**2) / 2))
