"""Links that belie a premise of the secret, and honest ones that look a little like them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from ends import Link
from scipy.signal import lfilter

from common.model.calibration import Calibration
from common.model.errors import ProtocolError
from common.model.options import BatchOptions
from common.protocol.hashing import Step
from common.protocol.preamble import Terms
from common.protocol.wire import Request, RequestKind, split_reply
from tests.claim import oracle

COUNT = 1 << 18
TIME = np.arange(COUNT)
NUMBERS = {"va": 6, "eta": 0.9, "electronic_noise": 0.02}


def received_for(sent, detection="homodyne", transmittance=0.95, excess_noise=0.01):
    gain = NUMBERS["eta"] * transmittance / (2 if detection == "heterodyne" else 1)
    noise = np.random.default_rng(2).standard_normal(len(sent))
    return np.sqrt(gain * NUMBERS["va"]) * sent + np.sqrt(1 + NUMBERS["electronic_noise"] + gain * excess_noise) * noise


def true_bits(detection="homodyne", transmittance=0.95, excess_noise=0.01):
    devices = oracle.Devices(**NUMBERS, detection=detection)
    channel = oracle.Channel.with_excess_noise(transmittance, excess_noise)
    return oracle.holevo(devices, channel) / devices.samples_per_symbol


def gaussian(count=COUNT, seed=1):
    return np.random.default_rng(seed).standard_normal(count)


def link_of(received, sent, excluded=None, detection="homodyne", direction="reverse", **changes):
    mask = None if excluded is None else np.packbits(excluded, bitorder="little")
    link = Link(*(received, sent)[:: 1 if direction == "reverse" else -1], (mask, None))
    keys = {**NUMBERS, "shot_noise": 1, "detection": detection, "direction": direction, **changes}
    link.batches[0] = replace(link.batches[0], calibration=Calibration(**keys))
    link.restart()
    return link


def outcome(link):
    """The report, and the causes that it gives for having no secret."""
    link.key()
    report = link.bob.report()
    causes = {each.code.removeprefix("no_secret_") for each in report.warnings if each.code.startswith("no_secret_")}
    assert not (causes and report.secret_bits)
    return report, causes


def turned(values, phase):
    return (values.view(complex) * np.exp(1j * phase)).view(float)


def shaped(side, shaping):
    levels = np.arange(1.0 - side, side, 2)
    weights = np.exp(-shaping * levels**2)
    values = np.random.default_rng(3).choice(levels, COUNT, p=weights / weights.sum())
    return values / values.std()


def adc(values, bits):
    step = 10 * values.std() / 2**bits
    return step * np.rint(values / step).clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


MODULATIONS = {
    "QPSK with jitter": (shaped(2, 0) + 1e-6 * gaussian(), "not_gaussian"),
    "QPSK under a turning phase": (turned(shaped(2, 0), 1e-3 * TIME[::2]), "not_gaussian"),
    "shaped 256-QAM": (shaped(16, 0.04), "not_gaussian"),
    "the same, turned, with jitter": (turned(shaped(16, 0.04), 0.4) + 0.05 * gaussian(), "not_gaussian"),
    "the same under a turning phase": (turned(shaped(16, 0.04), 1e-3 * TIME[::2]), "not_gaussian"),
    "shaped 4096-QAM": (shaped(64, 0.0025), "not_gaussian"),
    "Q weaker than I": (gaussian() * np.where(TIME % 2, 0.85, 1.13), "not_gaussian"),
    "filtered": (lfilter([0.98, 0.2], 1, gaussian()), "correlated"),
    "a loop": (np.resize(gaussian(100_003), COUNT), "repeated"),
    "a loop with jitter": (np.resize(gaussian(240_001), COUNT) + 1e-5 * gaussian(seed=5), "repeated"),
    "a short copy under another gain": (np.append(gaussian()[:-700], 1.01 * gaussian()[33:733]), "repeated"),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "direction"),
    [*((name, "reverse") for name in MODULATIONS), *((name, "direct") for name in list(MODULATIONS)[5::2])],
)
def test_modulation_that_is_not_fresh_and_gaussian_gives_no_secret(name, direction):
    sent, cause = MODULATIONS[name]
    assert cause in outcome(link_of(received_for(sent, "heterodyne"), sent, None, "heterodyne", direction))[1]


@pytest.mark.parametrize("excluded", [TIME >= 200_000, gaussian(seed=7) > 0], ids=["the copy", "a random half"])
def test_exclusions_do_not_hide_a_loop(excluded):
    sent = np.resize(adc(gaussian(200_000), 8), COUNT)
    assert outcome(link_of(received_for(sent), sent, excluded))[1] == {"repeated"}


def interpolated(values, gaps):
    return np.where(gaps, np.interp(TIME, TIME[~gaps], values[~gaps]), values)


def glitched(values):
    values[1000:1004] = np.array([-20, -20, 20, 20]) * values.std()
    return values


def uneven_adc(values, bits):
    step = 10 * values.std() / 2**bits
    codes = np.arange(-(2 ** (bits - 1)), 2 ** (bits - 1))
    thresholds = (codes[1:] - 0.5 + 0.14 * gaussian(len(codes) - 1, seed=11)) * step
    return step * codes[np.searchsorted(thresholds, values)]


GAPS, LONE = TIME % 8192 < 64, gaussian(seed=8) > 2.6
RECORDINGS = {
    "Q clipped": (lambda y: np.where(TIME % 2, y.clip(-3 * y.std(), 3 * y.std()), y), "clipped"),
    "one rail": (lambda y: y.clip(-3.2 * y.std()), "clipped"),
    "clipped, then noise": (lambda y: y.clip(-3 * y.std(), 3 * y.std()) + 1e-3 * gaussian(seed=9), "trimmed"),
    "clipped, with glitches": (lambda y: glitched(adc(y, 8).clip(-2.7 * y.std(), 2.7 * y.std())), "trimmed"),
    "soft saturation, with glitches": (lambda y: glitched(10 * np.tanh(y / 10)), "trimmed"),
    "soft saturation": (lambda y: 10 * np.tanh(y / 10), "trimmed"),
    "gaps of zeros": (lambda y: np.where(GAPS, 0, y), "constant"),
    "gaps of zeros behind an ADC": (lambda y: np.where(GAPS, 0, adc(y, 8)), "constant"),
    "gaps in Q alone": (lambda y: np.where(GAPS & (TIME % 2 == 1), 0.3, y), "constant"),
    "lone zeros": (lambda y: np.where(LONE, 0, y), "constant"),
    "the last value held": (lambda y: y[np.maximum.accumulate(np.where(TIME % 1000 < 6, 0, TIME))], "constant"),
    "interpolated gaps": (lambda y: interpolated(y, GAPS), "constant"),
    "lone interpolations": (lambda y: interpolated(y, LONE), "constant"),
    "electronic noise alone": (lambda y: np.where(GAPS, 0.14 * gaussian(seed=9), y), "constant"),
    "the same in lone samples": (lambda y: np.where(gaussian(seed=8) > 1.8, 0.14 * gaussian(seed=9), y), "constant"),
}


@pytest.mark.long
@pytest.mark.parametrize("direction", ["reverse", "direct"])
@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_that_hides_noise_gives_no_secret(name, direction):
    record, cause = RECORDINGS[name]
    assert outcome(link_of(record(received_for(gaussian())), gaussian(), direction=direction))[1] == {cause}


@pytest.mark.long
@pytest.mark.parametrize("by", ["receiver", "transmitter", "residual", "spikes"])
def test_excluding_outliers_gives_no_secret(by):
    sent, received = gaussian(), received_for(gaussian())
    received += 30 * (by == "spikes") * (gaussian(seed=4) > 3)
    values = {"transmitter": sent, "residual": received - received_for(sent) + received_for(0 * sent)}.get(by, received)
    excluded = np.abs(values) > (6 if by == "spikes" else 2.8) * values.std()
    assert outcome(link_of(received, sent, excluded))[1] == {"trimmed"}


@pytest.mark.long
@pytest.mark.parametrize("size", [24, 128, 500])
@pytest.mark.parametrize("by", ["receiver", "residual"])
def test_dropping_loud_blocks_hides_no_noise(by, size):
    sent = gaussian(4 * COUNT // size * size)
    received = received_for(sent, transmittance=0.2, excess_noise=0.5)
    power = (received - (by == "residual") * math.sqrt(0.9 * 0.2 * 6) * sent).reshape(-1, size).var(axis=1)
    quiet = np.repeat(power < np.quantile(power, 0.7), size)
    report, causes = outcome(link_of(received[quiet], sent[quiet]))
    assert causes == {"trimmed"} or size > 200  # long blocks hide little, and that is charged
    assert report.channel.excess_noise < 0.45 and report.channel.eve_bits_per_sample > true_bits("homodyne", 0.2, 0.5)


def test_outliers_that_were_dropped_from_both_files_give_no_secret():
    sent, received = gaussian(), received_for(gaussian())
    usual = np.abs(received) < 3.1 * received.std()
    assert outcome(link_of(received[usual], sent[usual]))[1] == {"trimmed"}


def test_tolerated_clipping_is_charged():
    sent, received = gaussian(), received_for(gaussian())
    rail = np.quantile(np.abs(received), 1 - 1.9e-4)
    (whole, _), (clipped, causes) = (outcome(link_of(each, sent)) for each in (received, received.clip(-rail, rail)))
    assert clipped.secret_bits > 0 and not causes
    assert clipped.channel.worst_excess_noise > whole.channel.worst_excess_noise + 2 * 1.7e-4 * received.var()


@pytest.mark.long
@pytest.mark.parametrize("detection", ["homodyne", "heterodyne"])
@pytest.mark.parametrize(
    "kind",
    ["8 bits", "12 bits", "uneven codes", "pilots", "random pilots", "a random half", "excluded gaps", "tiny units"],
)
def test_an_honest_link_keeps_its_secret(kind, detection):
    sent, excluded, unit = gaussian(2 * COUNT), None, 1e-30 if kind == "tiny units" else 1
    time = np.arange(len(sent))
    sent = adc(sent, int(kind.split()[0])) if "bits" in kind else sent
    received = received_for(sent, detection)
    if "bits" in kind:
        received = adc(received, int(kind.split()[0]))
    elif kind == "uneven codes":
        received = uneven_adc(received, 8)
    elif "pilots" in kind:
        excluded = time % 16 < 2 if kind == "pilots" else np.repeat(gaussian(COUNT, seed=6) > 2, 2)
        received[excluded] += 12
        sent[excluded] = 6
    elif kind == "a random half":
        excluded = np.repeat(gaussian(COUNT, seed=6) > 0, 2)
    elif kind == "excluded gaps":
        received[excluded := time % 2048 < 64] = 0
    report, causes = outcome(link_of(unit * received, sent / unit, excluded, detection, shot_noise=unit**2))
    assert report.secret_bits > 0 and not causes
    assert 0 < report.secret_terms["eavesdropper"] / report.reconciled_samples - true_bits(detection) < 0.2


@pytest.mark.long
@pytest.mark.parametrize("excess_noise", [0.01, 2])
def test_darkness_neither_hides_an_attack_nor_costs_more_than_its_share(excess_noise):
    sent, lit = gaussian(4 * COUNT), np.arange(4 * COUNT) < 1.5 * COUNT
    received = received_for(sent, transmittance=np.where(lit, 0.95, 0), excess_noise=excess_noise)
    report, alone = (outcome(link_of(received[part], sent[part]))[0] for part in (slice(None), lit))
    assert report.secret_terms["eavesdropper"] > true_bits(excess_noise=excess_noise) * report.reconciled_samples
    assert report.secret_bits == pytest.approx(alone.secret_bits, rel=0.15)
    assert (report.secret_bits > 0) == (excess_noise < 1)


@pytest.mark.long
@pytest.mark.parametrize("bound", ["calibration", "own"])
def test_a_failed_frame_stays_in_the_moments_and_is_charged(bound):
    sent, early = gaussian(2 * COUNT), np.arange(2 * COUNT) < COUNT // 2
    received = received_for(sent, excess_noise=np.where(early, 1.5, 0.01))
    link = link_of(received, sent) if bound == "calibration" else Link(received, sent, eve_bits_per_sample=0.3)

    def spoil_the_first_tag(request, reply):
        if Request.decode(request)[:2] != (RequestKind.BEGIN, 0):
            return reply
        return reply[:45] + bytes([reply[45] ^ 1]) + reply[46:]

    link.tamper = spoil_the_first_tag
    report, _ = outcome(link)
    framed = report.samples - report.estimation_samples
    assert (report.frames.failed, report.frames.verified) == (1, 1)
    assert report.secret_terms["failed_frames"] > 0
    if bound == "own":
        assert report.secret_terms["eavesdropper"] == 0.3 * framed
    else:
        assert report.channel.excess_noise == pytest.approx(0.25 * 1.5 + 0.75 * 0.01, abs=0.02)
        assert report.secret_terms["eavesdropper"] == pytest.approx(report.channel.eve_bits_per_sample * framed)
        assert report.discarded_leak_bits > 32 * report.discarded_samples


def test_i_and_q_are_weighed_by_their_counts():
    sent, excluded = gaussian() * np.where(TIME % 2, 1.01, 0.98), TIME % 4 == 0
    link = link_of(received := received_for(sent), sent, excluded)
    report, kept = outcome(link)[0], link.bob.results.kept()
    signal = np.corrcoef(received[kept], sent[kept])[0, 1] ** 2 * received[kept].var()
    noise = received[kept].var() - signal - 1 - NUMBERS["electronic_noise"]
    assert report.channel.excess_noise == pytest.approx(noise * NUMBERS["va"] / signal, abs=1e-3)


def test_heterodyne_symbols_are_kept_or_dropped_whole():
    sent = gaussian(COUNT + 1)
    received = received_for(sent, "heterodyne", transmittance=np.where(np.arange(COUNT + 1) < 30_001, 0, 0.95))
    link = link_of(received, sent, np.arange(COUNT + 1) % 101 == 0, "heterodyne")
    link.key()
    kept = link.bob.results.kept()
    assert np.array_equal(kept[:-1:2], kept[1::2]) and not kept[-1] and 0.8 < kept.mean() < 0.9


@pytest.mark.parametrize("correction", ["gain", "phase"])
def test_the_zero_of_an_adc_is_no_gap_after_a_correction(correction):
    symbols = adc(received_for(gaussian()), 7).view(complex)
    wobble = np.repeat(gaussian(64, seed=3), len(symbols) // 64)
    symbols *= 1 + 0.01 * wobble if correction == "gain" else np.exp(0.02j * wobble)
    report, causes = outcome(Link(symbols.view(float), gaussian(), eve_bits_per_sample=0.2))
    assert report.secret_bits > 0 and "filled_samples" not in report.secret_terms and not causes


@pytest.mark.parametrize("phase", [0, 0.4])
def test_shaped_qam_keeps_its_secret_under_the_users_own_bound(phase):
    sent = turned(shaped(16, 0.03), phase)
    assert outcome(Link(received_for(sent), sent, eve_bits_per_sample=0.2))[0].secret_bits > 0


@pytest.mark.parametrize("site", [0, 1])
def test_complex_samples_are_not_independent_under_the_users_own_bound(site):
    link = Link(4 * gaussian() + gaussian(seed=2), gaussian(), eve_bits_per_sample=0.5)
    link.batches[site] = replace(link.batches[site], samples_per_entry=2)
    link.restart()
    report, _ = outcome(link)
    expected = 4 * math.log2(2 ** len(report.levels) + 2) * math.sqrt(65 * report.reconciled_samples / 2)
    assert report.secret_terms["min_entropy_correction"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"options": BatchOptions(eve_bits_per_sample=0.0)}, "bound"),
        ({"options": BatchOptions()}, "bound"),
        ({"calibrations": ()}, "calibration"),
        ({"packed_exclusions": b""}, "exclusions"),
        ({"is_complex": False}, "kind of samples"),
    ],
)
def test_bob_refuses_joint_terms_that_drop_his_own(change, named):
    link = link_of(received_for(gaussian()), gaussian(), TIME % 64 < 2)
    own = replace(link.batches[0], options=BatchOptions(eve_bits_per_sample=5), samples_per_entry=2)
    link.batches = [link.batches[1], own]
    link.restart()
    link.tamper = lambda request, reply: (
        reply[:1] + replace(Terms.decode(split_reply(reply)[1]), **change).encode()
        if request[0] == RequestKind.OPEN
        else reply
    )
    error = link.run().error
    assert (error.code, link.alice.report().state, link.alice.has_published) == ("protocol_error", "failed", False)
    assert named in error.message


def test_bob_refuses_even_one_byte_where_there_is_no_secret():
    link = Link(
        *(gaussian(30_000).clip(-3, 3) + 0.1 * each for each in (0, gaussian(30_000, 2))), eve_bits_per_sample=0
    )
    link.tamper = lambda request, reply: (
        reply[:-8] + (8).to_bytes(8, "little") if request.startswith(Step.SIZE.request()) else reply
    )
    with pytest.raises(ProtocolError, match="longer secret"):
        link.run()
