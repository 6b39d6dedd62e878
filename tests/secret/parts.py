"""A reconciled batch's part without the reconciliation: from exact moments, sampled ones, or samples."""

import math

import numpy as np

from common.model.calibration import Calibration
from common.model.selection import Selection
from common.schemes.scheme import Alphabet
from common.secret.inspection import Inspection
from common.secret.part import Part
from common.secret.statements import AliceMoments, Bends, BobMoments, Findings
from common.signal.framed import Framed
from tests.claim import oracle

DEVICES = {"va": 4, "eta": 0.6, "electronic_noise": 0.05, "detection": "homodyne"}
ROTATIONS = Alphabet(1, group=8, is_uniform=True)


def signal_and_noise(transmittance, excess_noise, devices=DEVICES):
    """The variances of one received sample."""
    gain = oracle.Devices(**devices).gain * transmittance
    return gain * devices["va"], 1 + devices["electronic_noise"] + gain * excess_noise


def true_bits(transmittance, excess_noise, samples, devices=DEVICES):
    devices, channel = oracle.Devices(**devices), oracle.Channel.with_excess_noise(transmittance, excess_noise)
    return samples * oracle.holevo(devices, channel) / devices.samples_per_symbol


def part_of(
    transmittance, excess_noise, samples, devices=DEVICES, rng=None, shape=0.0, modulation="gaussian", **changes
):
    """Its moments are exact, or with `rng` drawn as those of Gaussian samples fall."""
    signal, noise = signal_and_noise(transmittance, excess_noise, devices)
    sent, covariance, received = 1, math.sqrt(signal), signal + noise
    if rng:
        sent = rng.chisquare(samples - 2) / samples
        along = math.sqrt(signal * sent) + rng.normal(0, math.sqrt(noise / samples))
        covariance, received = along * math.sqrt(sent), along**2 + noise * rng.chisquare(samples - 3) / samples
    sites = (1, 1, received, received, 0, shape, 0), (1, 1, sent, sent, 0, 0, 0)
    alice, bob = sites[:: -1 if devices.get("direction") == "direct" else 1]
    bends = [Bends(0, 0, 0, 0)] * (modulation != "gaussian")
    statements = _statements(Findings(), bob, Findings(), alice, covariance, covariance, bends)
    return _part(samples, devices | {"modulation": modulation}, statements, {"planned_snr": signal / noise} | changes)


def inspected_part(received, sent, planned_snr, devices=DEVICES):
    """With each site's own findings. Alice is the receiver, and nothing is stated of the residual."""
    calibration, usable, stated = Calibration(shot_noise=1, **devices), Selection.all_but(len(sent), None), []
    for values, roles in ((sent, ([], [calibration])), (received, ([calibration], []))):
        inspection = Inspection(Framed(values, usable, [(0, len(values))]), usable, False, *roles)
        stated += inspection.findings(False, gives_key=values is received), inspection.own_moments((1, 1))
    ii, qq = (np.cov(received[parity::2], sent[parity::2], bias=True)[0, 1] for parity in (0, 1))
    return _part(len(sent), devices, _statements(*stated, ii, qq), {"planned_snr": planned_snr})


def _statements(bob, bobs_own, alice, alices_own, ii, qq, bends=()):
    stated = bob, BobMoments(*bobs_own, 0, 0, 0, 0, 0, ii, 0, 0, qq), *bends, alice, AliceMoments(*alices_own, 0)
    return b"".join(each.encode() for each in stated)


def _part(samples, devices, statements, changes):
    usual = {
        "counts": (samples // 2, samples // 2),
        "alphabet": ROTATIONS,
        "entropy_bits": samples,
        "input_bytes": samples // 8,
        "eve_bits_per_sample": None,
        "calibrations": (Calibration(shot_noise=1, **devices),),
        "statement_bytes": statements,
        "measured_snr": 1,
    }
    return Part(leaked_bits=0, excess_bits=0, failed_frames=0, **usual | changes)
