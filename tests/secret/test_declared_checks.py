"""Each site's checks under a declared constellation: quiet on honest samples, and as sharp as ever on the others."""

import math

import numpy as np
import pytest

from common.model.calibration import Calibration
from common.model.selection import Selection
from common.secret.inspection import Inspection
from common.secret.premises import MAX_DEPARTURE, MAX_DEPENDENCE_BITS, MAX_SPOILT_SHARE
from common.signal.framed import Framed
from common.signal.placement import Placement, probed_symbols, symbols_at
from common.signal.points import points_of
from common.signal.repeats import _run_length
from tests.claim.declared import constellation_of

pytestmark = pytest.mark.long

SYMBOLS = 1 << 16
KEYS = {"va": 2, "shot_noise": 1, "eta": 1, "electronic_noise": 0, "detection": "heterodyne"}


def drawn(name, count=SYMBOLS, seed=1):
    """With a variance of 1 in I and in Q."""
    constellation = constellation_of(name, 4)
    return np.random.default_rng(seed).choice(constellation.amplitudes, count, p=constellation.probabilities)


def noise(count=SYMBOLS, seed=2):
    return np.random.default_rng(seed).standard_normal(2 * count).view(complex)


def at_transmitter(name, symbols, dtype=float, excluded=None):
    samples, calibration = symbols.view(float).astype(dtype), Calibration(modulation=name, **KEYS)
    mask = None if excluded is None else np.packbits(np.repeat(excluded, 2), bitorder="little")
    usable = Selection.all_but(len(samples), mask)
    placement = Placement.fit(points_of(calibration.declaration), symbols_at(samples, probed_symbols(usable)))
    framed = Framed(samples, usable, [(0, len(samples))])
    return Inspection(framed, usable, True, [], [calibration], placement).findings(False, gives_key=False)


def at_receiver(name, received, sent):
    samples, calibration = received.view(float), Calibration(modulation=name, **KEYS)
    usable, signal = Selection.all_but(len(samples), None), abs(np.vdot(sent, received)) ** 2 / np.vdot(sent, sent).real
    framed, signal = Framed(samples, usable, [(0, len(samples))]), (signal / len(samples),) * 2
    return Inspection(framed, usable, True, [calibration], [], None, signal).findings(False, gives_key=True)


@pytest.mark.parametrize(
    "name", ["psk:3", "psk:4", "psk:16", "psk:256", "qam:16", "qam:16:0.6", "qam:256:0.03", "qam:256:0.3", "qam:4096"]
)
def test_an_honest_transmitter_has_no_findings_in_any_units(name):
    symbols = drawn(name, 1 << 15)
    for values, dtype in (
        (symbols, np.float32),
        (symbols[:5000].conj() * 1e-200 * np.exp(0.3j), float),
        (np.rint(symbols * 3000 * np.exp(0.785j) + 100 - 200j), np.int16),
    ):
        found = at_transmitter(name, values, dtype)
        assert found.spread < 1e-7 and not found.repeated_share, found


@pytest.mark.parametrize("name", ["psk:4", "psk:8", "qam:64:0.07"])
def test_copies_show_through_jitter_and_echoes_through_ties(name):
    symbols = drawn(name)
    copied = symbols.copy()
    copied[40_001:40_401] = symbols[:400]
    assert at_transmitter(name, copied + 1e-3 * noise()).repeated_share
    for seed in range(3):
        rng, echoed = np.random.default_rng(seed), drawn(name, seed=seed)
        echoed[20_000:] = np.where(rng.random(SYMBOLS - 20_000) < 0.2, echoed[:-20_000], echoed[20_000:])
        assert at_transmitter(name, echoed).echo_bits > MAX_DEPENDENCE_BITS


@pytest.mark.parametrize("name", ["psk:4", "qam:64:0.07"])
@pytest.mark.parametrize(("period", "pilots"), [(100, 1), (211, 1), (3001, 45)])
def test_pilots_that_are_points_show_unless_they_are_excluded(name, period, pilots):
    """They are as bright as the data, and too few to move its frequencies or to make a run."""
    symbols, known = drawn(name), np.zeros(period, bool)
    known[:: period // pilots] = True
    is_pilot, usual = np.resize(known, SYMBOLS), symbols[np.abs(np.abs(symbols) - 1.5) < 0.3]
    symbols[is_pilot] = np.resize(usual[:period], SYMBOLS)[is_pilot]
    assert at_transmitter(name, symbols).repeated_share == pytest.approx(is_pilot.mean(), rel=0.6)
    assert not at_transmitter(name, symbols, excluded=is_pilot).repeated_share


def test_a_run_holds_its_bits_where_i_gives_q_away():
    samples = (drawn("qam:256") * np.exp(0.3j)).view(float)
    assert _run_length(samples, Selection.all_but(len(samples), None)) * 4 >= 90


@pytest.mark.parametrize("name", ["psk:4", "qam:256:0.03"])
def test_held_symbols_show(name):
    symbols = drawn(name)
    symbols[5000:5100] = symbols[5000]
    assert at_transmitter(name, symbols).filled_share > max(100 / SYMBOLS, MAX_SPOILT_SHARE)


def test_symbols_that_never_come_twice_in_a_row_show():
    """A third of them is opposite the one before, so the correlation is small beside what they lack."""
    steps = np.random.default_rng(1).choice([1, 2, 3, 4, 5, 6, 7], SYMBOLS, p=np.array([2, 1, 1, 2, 1, 1, 2]) / 10)
    lacking = (3 - 0.6 * math.log2(5) - 0.4 * math.log2(10)) / 2
    assert at_transmitter("psk:8", np.exp(0.25j * np.pi * steps.cumsum())).dependence_bits > lacking / 2


@pytest.mark.parametrize("length", [100, 1000])
def test_a_matcher_of_constant_composition_shows(length):
    """It fixes how often each amplitude comes in a block of each quadrature, and draws the signs."""
    rng, levels = np.random.default_rng(1), np.arange(1, 8, 2)
    weights = np.exp(-0.07 * levels**2)
    block = np.repeat(levels, np.rint(length * weights / weights.sum()).astype(int))
    sizes = rng.permuted(np.tile(block, (2, 256, 1)), axis=2).reshape(2, -1)
    i, q = sizes * rng.choice([-1, 1], sizes.shape)
    assert at_transmitter("qam:64:0.07", i + 1j * q).dependence_bits > MAX_DEPENDENCE_BITS


def test_a_choice_of_symbols_by_their_values_shows():
    symbols = drawn("qam:256:0.03")
    powers = (np.abs(symbols) ** 2).reshape(-1, 4).sum(axis=1)
    for kept in (np.abs(symbols) < 3.2, np.repeat(powers < np.quantile(powers, 0.9), 4)):
        assert at_transmitter("qam:256:0.03", symbols[kept]).departure > MAX_DEPARTURE


@pytest.mark.parametrize(("name", "snr"), [("psk:3", 0.5), ("psk:4", 0.3), ("psk:4", 10), ("psk:8", 1), ("qam:64", 3)])
def test_a_receiver_does_not_take_the_constellation_for_a_cut(name, snr):
    sent = drawn(name, 1 << 17)
    for phase in (0, np.pi / 4):
        found = at_receiver(name, math.sqrt(snr) * np.exp(1j * phase) * sent + noise(1 << 17), sent)
        assert found.spread == found.cut_variance == found.hidden_share == 0, found
        assert max(map(abs, found.calm_scores)) < 4


@pytest.mark.parametrize("phase", [0, np.pi / 4])
@pytest.mark.parametrize("fault", ["outliers", "soft saturation", "loud blocks"])
def test_a_receiver_still_charges_what_a_cut_hides_under_any_phase(phase, fault):
    sent = drawn("qam:16", 1 << 18) * np.exp(1j * phase)
    whole = 0.8 * sent + noise(1 << 18)
    received, kept = whole, np.ones(len(sent), bool)
    if fault == "outliers":
        kept = np.abs(whole) < 4.3
    elif fault == "soft saturation":
        received = (whole.view(float) / (1 + np.abs(whole.view(float) / 4) ** 6) ** (1 / 6)).view(complex)
    else:
        powers = (np.abs(whole) ** 2).reshape(-1, 32).sum(axis=1)
        kept = np.repeat(powers < np.quantile(powers, 0.9), 32)

    def left(received, sent):
        return np.var(received - np.vdot(sent, received) / np.vdot(sent, sent) * sent)

    hidden = (left(whole, sent) - left(received[kept], sent[kept])) / np.var(received[kept])
    assert at_receiver("qam:16", received[kept], sent[kept]).hidden_share > hidden > 1e-3
