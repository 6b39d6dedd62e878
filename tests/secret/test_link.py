import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag

from common.secret.optics import OpticalLink

PUBLISHED = [
    (4, 0.1, 0.02, 0.6, 0.05, 0.95, "homodyne", 0.0190701),
    (4, 0.1, 0.02, 0.6, 0.05, 0.95, "heterodyne", 0.0189472),
    (18.5, 0.302, 0.005, 0.606, 0.041, 0.898, "homodyne", 0.035154),
]


@pytest.mark.parametrize(("va", "passed", "excess", "eta", "electronic", "beta", "detection", "rate"), PUBLISHED)
def test_known_key_rates(va, passed, excess, eta, electronic, beta, detection, rate):
    link = OpticalLink(
        va=va, transmittance=passed, excess_noise=excess, eta=eta, electronic_noise=electronic, detection=detection
    )
    assert beta * link.mutual_information - link.holevo == pytest.approx(rate, abs=5e-7)


def gaussian_entropy(covariance):
    form = np.kron(np.eye(len(covariance) // 2), [[0, 1], [-1, 0]])
    photons = np.maximum((np.abs(np.linalg.eigvals(form @ covariance)) - 1) / 2, 1e-15)
    return np.sum((photons + 1) * np.log2(photons + 1) - photons * np.log2(photons)) / 2


def entangling_cloner(link):
    """The Holevo information from the attack's own covariance matrices, with no closed form."""
    passed, one, flip = link.transmittance, np.eye(2), np.diag([1, -1])
    thermal = 1 + passed * link.excess_noise / (1 - passed)
    entangled = np.kron(one, thermal * one) + np.kron([[0, 1], [1, 0]], np.sqrt(thermal**2 - 1) * flip)
    # Two rows each: the modulation, the signal, and the eavesdropper's two modes.
    state = block_diag(np.kron([[link.va, link.va], [link.va, link.va + 1]], one), entangled)
    through, across = np.sqrt(passed), np.sqrt(1 - passed)
    splitter = block_diag(one, np.kron([[through, across], [-across, through]], one), one)
    state = splitter @ state @ splitter.T
    count = link.samples_per_symbol
    if link.direction == "direct":
        cross, reference = state[4:, :count], state[:count, :count]
    else:
        gain = link.eta / count
        cross = np.sqrt(gain) * state[4:, 2 : 2 + count]
        reference = gain * state[2 : 2 + count, 2 : 2 + count] + (1 - gain + link.electronic_noise) * np.eye(count)
    eve = state[4:, 4:]
    return gaussian_entropy(eve) - gaussian_entropy(eve - cross @ np.linalg.solve(reference, cross.T))


@pytest.mark.parametrize("detection", ["homodyne", "heterodyne"])
@pytest.mark.parametrize("direction", ["reverse", "direct"])
def test_holevo_bound_equals_that_of_the_entangling_cloner(detection, direction):
    for va, passed, excess, eta in itertools.product((0.5, 20), (0.01, 0.5, 0.95), (0, 0.1), (0.5, 1)):
        link = OpticalLink(
            va=va,
            transmittance=passed,
            excess_noise=excess,
            eta=eta,
            electronic_noise=0.1,
            detection=detection,
            direction=direction,
        )
        assert link.holevo == pytest.approx(entangling_cloner(link), abs=1e-6)


def test_a_perfect_channel_tells_the_eavesdropper_nothing():
    link = OpticalLink(va=10, transmittance=1, excess_noise=0, eta=0.6, electronic_noise=0.1, detection="heterodyne")
    assert link.holevo == pytest.approx(0, abs=1e-6)
