"""Measure the efficiency of every method with real codes, at the SNRs of the paper's Table II."""

import time
from dataclasses import asdict
from typing import Any

import cvrecon
from common.model.batch import MIN_SAMPLES
from common.schemes.paper.rows import FRAME_SAMPLES
from cvrecon.lab.bicm import simulate_bicm
from cvrecon.lab.information import analyse
from cvrecon.lab.progress import Progress
from cvrecon.lab.published import EXAMPLE, SEC_INTERVALS
from cvrecon.lab.quantizers import best_quantizer
from cvrecon.lab.sec import simulate_sec
from cvrecon.simulation import simulate

Measurement = dict[str, Any]

STEPS_PER_SNR = 4  # calls of `progress` by `measure_methods`
_BICM_BACKOFF = 0.02  # from the lower bound on the optimal rate
_BLOCKS_PER_SLOW_BLOCK = 25  # Cascade is slow, and its leak hardly varies


def measure_profile(profile: str, snr: float, blocks: int, seed: int) -> Measurement:
    """The whole protocol on as many samples as `blocks` of the paper's blocks, with no hint of the SNR."""
    cvrecon.reconcile(*simulate(snr, 10 * MIN_SAMPLES, seed), profile=profile, workers=1)  # compiles
    alice, bob = simulate(snr, blocks * FRAME_SAMPLES, seed)
    started = time.process_time()
    result = cvrecon.reconcile(alice, bob, profile=profile, workers=1)
    seconds, report = time.process_time() - started, result.report
    return {
        "efficiency": report.frame_efficiency,
        "blocks": report.frames.total,
        "corrected": report.frames.verified if (result.alice_key == result.bob_key).all() else 0,
        "extended": {level.level: level.extended_frames for level in report.levels if level.method != "disclosed"},
        "samples_per_cpu_second": len(alice) / seconds,
    }


def measure_bicm(snr: float, blocks: int, seed: int) -> Measurement:
    intervals = EXAMPLE.intervals
    rate = round(analyse(best_quantizer(intervals, snr), snr, "gray").bicm_rate_low - _BICM_BACKOFF, 2)
    result = simulate_bicm(snr, intervals, "gray", rate, blocks, seed)
    return {"efficiency": result.efficiency, "rate": result.rate, "blocks": blocks, "corrected": result.decoded}


def measure_methods(snr: float, blocks: int, seed: int, progress: Progress) -> dict[str, Measurement]:
    """Each method has `efficiency`, `blocks`, and `corrected`: the blocks in which Bob ends with Alice's symbols."""
    few = -(-blocks // _BLOCKS_PER_SLOW_BLOCK)
    progress(f"SNR {snr:g}: sliced error correction")
    measured = {name: asdict(result) for name, result in simulate_sec(snr, SEC_INTERVALS, few, seed).items()}
    progress(f"SNR {snr:g}: BICM")
    measured["bicm"] = measure_bicm(snr, few, seed)
    for name, profile in (("mlc", "paper"), ("default", "balanced")):
        progress(f"SNR {snr:g}: the profile {profile}")
        measured[name] = measure_profile(profile, snr, blocks, seed)
    return measured
