"""The table demapper and the sample selection, against direct computation."""

import numpy as np
import pytest
from scipy.special import ndtr

from bob_service.channel.noise import Noise
from bob_service.schemes import demapper
from common.coding.layered import STEPS_PER_NAT
from common.model.selection import Selection
from common.schemes.planes import planes_of, symbols_of


@pytest.mark.parametrize("level", [4, 5])
def test_llrs_are_those_of_the_gaussian_over_all_cells(level):
    rng, deviation = np.random.default_rng(1), 6.2
    centre = rng.normal(0, 40, 2000)
    known = (np.floor(centre + rng.normal(0, deviation, 2000)).astype(int) % (1 << level)).astype(np.int16)
    cells = np.arange(-400, 400)
    distance = np.abs(cells + 0.5 - centre[:, None])
    mass = ndtr((0.5 - distance) / deviation) - ndtr((-0.5 - distance) / deviation)
    zero, one = ((mass * (cells % (2 << level) == (known + bit)[:, None])).sum(axis=1) for bit in (0, 1 << level))
    table = demapper.llr_table(Noise(np.sqrt(deviation**2 + 1 / 12), 0), level)
    found = demapper.look_up(table, demapper.phases((centre - 0.5).astype(np.float32), known, level))
    assert np.abs(found / STEPS_PER_NAT - np.log(zero / one)).max() < 0.04


def test_the_noise_fit_finds_heavy_tails_and_spikes_through_the_wrap():
    rng = np.random.default_rng(2)
    noise = rng.standard_normal(500_000) * rng.choice([6, 13.8, 1000], 500_000, p=[0.89, 0.1, 0.01])
    counts = np.histogram(noise % 128, 128, (0, 128))[0]
    fitted = Noise(7.0, 0.01).refitted(counts, 128, free_shape=True)
    expected = fitted.masses(128, 128) * counts.sum()
    assert ((counts - expected) ** 2 / expected).sum() < 2 * 128  # chi-squared
    assert sum(fitted.weights[-2:]) == pytest.approx(0.01, abs=0.002)


def test_planes_are_twos_complement_bits():
    symbols = np.random.default_rng(3).integers(-300, 300, 1001).astype(np.int16)
    planes = planes_of(symbols, 1001, 10)
    flags = np.unpackbits(planes.view(np.uint8), axis=1, bitorder="little")[:, :1001]
    assert np.array_equal(flags, symbols >> np.arange(10)[:, None] & 1)
    assert np.array_equal(symbols_of(planes, 1001, signed=True), symbols)


@pytest.mark.parametrize(("start", "stop"), [(0, 1003), (5, 6), (33, 960), (64, 1001)])
def test_a_selection_is_a_boolean_mask(start, stop):
    rng = np.random.default_rng(4)
    keep = (rng.random(1003) < 0.6) | (np.arange(1003) // 100 == 3)
    selection = Selection.all_but(1003, np.packbits(~keep, bitorder="little"))
    assert np.array_equal(selection.positions(np.arange(keep.sum())), np.flatnonzero(keep))
    assert np.array_equal(selection.flags(start, stop), keep[start:stop])
    window, values = selection.window(start, stop), np.arange(1, 1025, dtype=np.float32)
    taken = window.take(values[window.start :])
    assert np.array_equal(taken, values[start:stop][keep[start:stop]])
    assert np.array_equal(np.flatnonzero(window.spread(taken)) + window.start + 1, taken)
