"""A ledger's fingerprints know samples that come again, and no others."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from common.model.selection import Selection
from common.node.store.history import History, pairs_to_keep
from common.node.store.ledger import Entry
from common.protocol.preamble import Pairs
from common.signal import fingerprints
from tests.store.stores import open_store

READINGS = {
    "floats": lambda x: x.astype("f4"),
    "12 bits": lambda x: np.rint(400 * x).astype("i2"),
    "8 bits, unsigned": lambda x: np.rint(25 * x + 128).clip(0, 255).astype("u1"),
    "3 values": lambda x: np.rint(x).clip(-1, 1).astype("i1"),
    "signs": np.sign,
}


class Site:
    def __init__(self, folder):
        self.ledger, self.ids = open_store(folder).ledger, itertools.count()
        self.ledger.digest_key = bytes(32)

    def publish(self, samples, excluded=None, is_complex=False):
        entry = self.ledger.add(Entry(str(next(self.ids)), "", "{}", b"", None, "{}", 0, 0, published=True))
        self.earlier = History(self.ledger).enter(entry, samples, usable(samples, excluded), is_complex)
        return entry

    def source_of(self, samples, excluded=None, is_complex=False):
        return History(self.ledger).source_of(samples, usable(samples, excluded), is_complex)


def usable(samples, excluded):
    return Selection.all_but(len(samples), None if excluded is None else np.packbits(excluded, bitorder="little"))


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize("size", [10_000, 1_000_000])
@pytest.mark.parametrize("reading", READINGS)
def test_any_tenth_is_known_when_cut_shifted_joined_and_rescaled(site, reading, size):
    rng, read = np.random.default_rng(1), READINGS[reading]
    earlier = read(rng.standard_normal(size))
    batch = site.publish(earlier).id
    for trial in range(12):
        start = [0, size - size // 10][trial] if trial < 2 else rng.integers(size - size // 10)
        tenth = earlier[start : start + size // 10].astype("f8")
        for parity in (0, 1):
            tenth[parity::2] = tenth[parity::2] * rng.uniform(-3, 3) + rng.normal()
        before, after = (read(rng.standard_normal(rng.integers(1, 100_000))) for _ in range(2))
        assert site.source_of(np.concatenate([before, tenth, after]).astype("f4")) == batch
        assert site.source_of(np.concatenate([before, after])) is None


@pytest.mark.long
@pytest.mark.parametrize("reading", [*READINGS, "sparse", "tone", "smooth", "gaps"])
def test_fresh_batches_are_never_taken_for_each_other(site, reading):
    time = np.arange(50_000)
    read = (
        READINGS.get(reading)
        or {
            "sparse": lambda x: np.rint(x / 4),
            "tone": lambda x: x + 300 * np.sin(0.8 * time),
            "smooth": lambda x: lfilter([1], [1, -1.98, 0.9801], x),
            "gaps": lambda x: np.where(time % 1000 < 700, 0, x),
        }[reading]
    )
    for seed in range(15):
        samples = read(np.random.default_rng(seed).standard_normal(len(time)))
        site.publish(samples, is_complex=True)
        assert site.earlier is None


@pytest.mark.parametrize("pilots", [np.arange(60_000) % 4 < 2, np.arange(60_000) % 3000 < 1000], ids=["2 in 4", "runs"])
def test_excluded_pilots_may_be_the_same_in_every_batch(site, pilots):
    known = 30 * np.random.default_rng(99).standard_normal(len(pilots))
    for seed in range(10):
        samples = np.where(pilots, known, np.random.default_rng(seed).standard_normal(len(pilots)))
        assert site.source_of(samples, pilots) is None
        batch = site.publish(samples, pilots).id
    assert site.source_of(samples[~pilots]) == site.source_of(np.where(pilots, 0, samples), pilots) == batch


def test_other_exclusions_hide_nothing_but_excluding_the_overlap_is_a_remedy(site):
    rng = np.random.default_rng(1)
    earlier, fresh = rng.standard_normal((2, 200_000))
    batch = site.publish(earlier, np.repeat(rng.random(100_000) < 0.5, 2)).id
    joined = np.concatenate([fresh, earlier[50_000:70_000]])
    assert site.source_of(joined) == site.source_of(joined, rng.random(len(joined)) < 0.5) == batch
    assert site.source_of(joined, np.arange(len(joined)) >= len(fresh)) is None


@pytest.mark.parametrize("reading", ["floats", "8 bits, unsigned"])
@pytest.mark.parametrize("pilots", [False, True])
def test_complex_samples_are_known_under_another_phase(site, reading, pilots):
    earlier = READINGS[reading](np.random.default_rng(1).standard_normal(200_000))
    excluded = (np.arange(len(earlier)) % 32 < 2) & pilots
    batch, symbols = (
        site.publish(earlier, excluded, is_complex=True).id,
        earlier.astype("f8").view(complex)[5008:15_000],
    )
    for again in (symbols * (0.3 + 2j) + 5, symbols.conj() * 1j):
        assert site.source_of(again.view("f8"), excluded[: 2 * len(again)], is_complex=True) == batch


def test_bob_knows_samples_that_were_alices(site):
    hers, his, fresh = np.random.default_rng(1).standard_normal((3, 50_000))
    positions = np.arange(7, 50_000, 49)
    batch = site.ledger.update(site.publish(his), pairs=pairs_to_keep(Pairs(positions, hers[positions].astype("f4"))))
    for samples, source in ((fresh, None), (3 - 1e-6 * hers[:30_000], batch.id)):
        site.publish(samples)
        assert site.earlier == source


def test_a_long_batch_is_found_among_many_short_ones_and_each_takes_bounded_room(site):
    rng = np.random.default_rng(1)
    entries = [site.publish(samples) for samples in rng.standard_normal((20, 10_000))]
    long = site.publish(samples := rng.standard_normal(1 << 21))
    assert site.source_of(samples[7:210_000]) == long.id
    assert len(site.ledger.highest_marks(10**6)) <= 64 * len(entries) + 128
    site.ledger.update(long, published=False)
    assert site.source_of(samples) is None


@pytest.mark.parametrize("rank", [0, 20, 63])
@pytest.mark.parametrize("damaged", [2**63 - 1, -5, "text"])
def test_a_damaged_mark_is_no_bound_of_the_search(site, rank, damaged):
    batch = site.publish(samples := np.random.default_rng(1).standard_normal(200_000)).id
    marks = site.ledger.highest_marks(64)
    site.ledger.database.query("UPDATE fingerprints SET mark = ? WHERE mark = ?", damaged, marks.pop(rank))
    assert site.ledger.highest_marks(64) == marks
    assert site.source_of(samples) == batch


@pytest.mark.parametrize("damaged", [b"cut", 7, bytes(512)])
def test_damaged_pairs_hide_no_others(site, damaged):
    hers, *his = np.random.default_rng(1).standard_normal((4, 50_000))
    pairs = pairs_to_keep(Pairs(positions := np.arange(7, 50_000, 49), hers[positions].astype("f4")))
    sound, *others = (site.ledger.update(entry, pairs=pairs).id for entry in [*map(site.publish, his)])
    site.ledger.database.query("UPDATE batches SET pairs = ? WHERE id = ?", damaged, others[0])
    site.ledger.database.query("UPDATE batches SET disk_bytes = 1 WHERE id = ?", others[1])
    site.publish(hers)
    assert site.earlier == sound


@pytest.mark.parametrize("length", [80, 121, 4096])
@pytest.mark.parametrize("tone", [0, 3, 300])
def test_flatness_is_that_of_the_fourier_transform(length, tone):
    values = np.random.default_rng(1).standard_normal(length) + tone * np.sin(0.3 * np.arange(length))
    flags = np.arange(length) % 9 > 0
    power = np.abs(np.fft.rfft(fingerprints._evened(values, flags))[1:-1]) ** 2 + 1e-9
    assert fingerprints._flatness(values, flags) == pytest.approx(np.exp(np.log(power).mean()) / power.mean())
