"""The calculator against values that were computed elsewhere, and against limits that are known in closed form."""

import math
from dataclasses import replace

import pytest

from tests.claim.oracle import Channel, Constellation, Devices, holevo, information, key_rate

LAB = Devices(va=4, eta=0.6, electronic_noise=0.05)
HETERODYNE = replace(LAB, detection="heterodyne")
FIBRE_25_KM = Channel.with_excess_noise(10**-0.5, 0.01)


def thermal_entropy(variance):
    photons = (variance - 1) / 2
    return (photons + 1) * math.log2(photons + 1) - photons * math.log2(photons)


def test_reverse_reconciliation_matches_reference_values():
    assert holevo(LAB, Channel.with_excess_noise(0.1, 0.012)) == pytest.approx(0.119591, abs=1e-6)
    assert key_rate(LAB, Channel.with_excess_noise(0.1, 0.02), beta=0.95) == pytest.approx(0.0190701, abs=1e-7)
    for va, rate in ((0.5, 0.030165), (1, 0.051119), (2, 0.073220), (4, 0.089325)):
        assert key_rate(replace(HETERODYNE, va=va), FIBRE_25_KM, beta=0.95) == pytest.approx(rate, abs=1e-6)


def test_direct_reconciliation_over_pure_loss_gives_her_the_lost_light():
    channel, tapped = Channel(0.8, 0, 0), 1 + 0.2 * LAB.va
    assert holevo(replace(HETERODYNE, direction="direct"), channel) == pytest.approx(thermal_entropy(tapped))
    one_quadrature = thermal_entropy(tapped) - thermal_entropy(math.sqrt(tapped))
    assert holevo(replace(LAB, direction="direct"), channel) == pytest.approx(one_quadrature)


def test_direct_reconciliation_ends_at_half_the_light():
    ideal = Devices(va=1e5, eta=1, electronic_noise=0, direction="direct")
    assert key_rate(ideal, Channel(0.5, 0, 0)) == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize("direction", ["reverse", "direct"])
@pytest.mark.parametrize("devices", [LAB, HETERODYNE])
def test_intercept_resend_leaves_no_key(devices, direction):
    assert key_rate(replace(devices, direction=direction), Channel.with_excess_noise(0.95, 2)) < 0


def test_noise_in_one_quadrature_tells_her_of_the_other():
    quiet, noisy_q = Channel(0.8, 0, 0), Channel(0.8, 0, 0.2)
    assert information(LAB, noisy_q) == information(LAB, quiet)
    assert holevo(LAB, noisy_q) > holevo(LAB, quiet)
    assert holevo(LAB, noisy_q, [0]) == pytest.approx(holevo(LAB, Channel(0.8, 0.2, 0), [1]))


def test_half_a_symbol_is_worth_more_to_her_once_the_other_half_is_public():
    half = holevo(HETERODYNE, FIBRE_25_KM) / 2
    assert holevo(HETERODYNE, FIBRE_25_KM, [0]) < half < holevo(HETERODYNE, FIBRE_25_KM, [0], disclosed=1)


@pytest.mark.parametrize(
    ("constellation", "correlation", "spread", "certain", "eavesdropper", "shared"),
    [
        (Constellation.psk(4, 0.5), 0.548272, 3.90568e-2, 0.600915, 0.057788, 0.063688),
        (Constellation.qam(16, 1, 0.085), 0.862731, 1.00175e-2, 0.962339, 0.084141, 0.124682),
        (Constellation.qam(64, 2), 1.401100, 2.88027e-2, 1.562296, 0.198623, 0.239392),
        (Constellation.qam(64, 4, 0.07), 2.449223, 5.14330e-4, 2.752795, 0.338449, 0.444740),
        (Constellation.qam(256, 4, 0.03), 2.449484, 1.17962e-5, 2.754618, 0.333920, 0.444749),
    ],
)
def test_constellations_match_reference_values(constellation, correlation, spread, certain, eavesdropper, shared):
    assert constellation.correlation_and_spread == pytest.approx((correlation, spread), rel=1e-5)
    assert constellation.certain_correlation(FIBRE_25_KM) == pytest.approx(certain, abs=1e-6)
    assert constellation.holevo(HETERODYNE, FIBRE_25_KM) == pytest.approx(eavesdropper, abs=1e-6)
    assert constellation.information(HETERODYNE, FIBRE_25_KM) == pytest.approx(shared, abs=1e-6)


def test_a_truncated_gaussian_tends_to_the_gaussian():
    narrow, wide = (Constellation.truncated_gaussian(cut, LAB.va).holevo(HETERODYNE, FIBRE_25_KM) for cut in (2, 5.5))
    assert narrow > wide == pytest.approx(holevo(HETERODYNE, FIBRE_25_KM), rel=1e-3)
