"""What is left of a clean link's secret when the data comes as a lab has it.

Run from the repository's root. The exit status is 1 if a target is missed.

    python -m benchmarks.lab_data [--samples N] [--km KM] [--direct] [CASE ...]
"""

import argparse
import math
import sys
import time

import numpy as np

import cvrecon

VA, ETA, ELECTRONIC_NOISE, EXCESS_NOISE = 4.0, 0.6, 0.05, 0.01
BAUD = 100e6
TARGET = 0.8


def subframes(length, spread=None):
    def phases(rng, symbols):
        count = symbols // length + 1
        each = rng.uniform(0, 2 * np.pi, count) if spread is None else rng.normal(0, spread, count)
        return np.repeat(each, length)[:symbols]

    return phases


def offset(hertz):
    return lambda rng, symbols: 0.7 + 2 * np.pi * hertz / BAUD * np.arange(symbols)


def linewidth(hertz):
    return lambda rng, symbols: np.cumsum(rng.normal(0, math.sqrt(2 * np.pi * hertz / BAUD), symbols))


def both(first, second):
    return lambda rng, symbols: first(rng, symbols) + second(rng, symbols)


# The phase of each symbol, and whether the target holds for it.
PHASES = {
    "clean": (offset(0), False),
    "drift-1-rad": (lambda rng, symbols: np.linspace(0, 1, symbols), True),
    "offset-381-Hz": (offset(381), True),
    "offset-3-MHz": (offset(3.1e6), True),
    "subframes-50000": (subframes(50_000), True),
    "subframes-10000": (subframes(10_000), True),
    "subframes-2000": (subframes(2_000), False),
    "subframes-10000-by-0.1-rad": (subframes(10_000, 0.1), True),
    "subframes-50000-and-381-Hz": (both(subframes(50_000), offset(381)), True),
    "linewidth-10-Hz": (linewidth(10), True),
    "linewidth-1-kHz": (linewidth(1e3), False),
    "linewidth-100-kHz": (linewidth(1e5), False),
    "jitter-0.3-rad": (lambda rng, symbols: rng.normal(0, 0.3, symbols), False),
    "no-phase-at-all": (subframes(1), False),
}


def link(given, phases, detection):
    """The transmitter's symbols and the receiver's, with both quadratures at the noise of this detection."""
    rng, per_symbol = np.random.default_rng(1), 2 if detection == "heterodyne" else 1
    gain = ETA * 10 ** (-0.02 * given.km) / per_symbol
    sent, noise = rng.standard_normal((2, 2 * (given.samples // per_symbol))).view(complex)
    received = math.sqrt(gain * VA) * sent * np.exp(1j * phases(rng, len(sent)))
    received += math.sqrt(1 + ELECTRONIC_NOISE + gain * EXCESS_NOISE) * noise
    return sent.astype(np.complex64), received.astype(np.complex64)


def secret(given, sent, received, detection, **options):
    calibration = {"va": VA, "eta": ETA, "electronic_noise": ELECTRONIC_NOISE, "shot_noise": 1, "detection": detection}
    calibration["direction"] = "direct" if given.direct else "reverse"
    try:
        sides = (sent, received) if given.direct else (received, sent)
        return cvrecon.reconcile(*sides, calibration=calibration, workers=1, **options).report
    except cvrecon.ReconciliationFailed as failure:
        return failure.report


def heterodyne(given, name):
    return secret(given, *link(given, PHASES[name][0], "heterodyne"), "heterodyne")


# For each case: how it is run, its clean twin, and whether the target holds for it.
CASES = {name: (heterodyne, "clean", has_target) for name, (_, has_target) in PHASES.items()}


LAG, SLIP = 1000, 0.3


def shifted(given, name):
    """The transmitter's file starts late, or lacks one symbol."""
    sent, received = link(given, offset(0), "heterodyne")
    start, count = (0, LAG) if name == "lag-1000" else (int(SLIP * len(sent)), 1)
    sent[start:] = np.roll(sent[start:], -count)
    return secret(given, sent, received, "heterodyne")


def homodyne(given, name):
    sent, received = link(given, SIFTED[name][0], "homodyne")
    bases = np.random.default_rng(2).random(len(sent)) < SIFTED[name][1]
    received = np.where(bases, received.imag, received.real)
    if name == "sifted-by-hand":
        turned = sent * np.exp(1j * SIFTED[name][0](None, 1))
        return secret(given, np.where(bases, turned.imag, turned.real), received, "homodyne")
    return secret(given, np.roll(sent, LAG * ("lag" in name)), received, "homodyne", basis=bases)


# The phase, and the share of Q among the bases.
SIFTED = {
    "sifted-by-hand": (offset(0), 0.5),
    "bases": (offset(0), 0.5),
    "bases-and-lag-1000": (offset(0), 0.5),
    "bases-and-381-Hz": (offset(381), 0.5),
    "bases-52-to-48": (offset(0), 0.52),
}
CASES |= dict.fromkeys(("lag-1000", "slip-of-1"), (shifted, "clean", True))
CASES |= dict.fromkeys(SIFTED, (homodyne, "sifted-by-hand", True))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=2**22)
    parser.add_argument("--km", type=float, default=10)
    parser.add_argument("--direct", action="store_true", help="reconcile to the transmitter's samples")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    given = parser.parse_args()
    bits, is_met = {}, True
    print(f"{'case':34} secret bits  of clean  excess noise   pairs  CPU s  notices")
    for name in dict.fromkeys(each for case in given.cases or CASES for each in (CASES[case][1], case)):
        run, twin, has_target = CASES[name]
        started, report = time.process_time(), run(given, name)
        bits[name] = report.secret_bits or 0
        share = bits[name] / max(bits[twin], 1)
        is_met &= share >= TARGET or not has_target
        notices = " ".join(notice.code for notice in [*report.warnings, report.error] if notice)
        noise = report.channel.excess_noise if report.channel else math.nan
        print(
            f"{name:34} {bits[name]:11,} {share:9.1%} {noise:13.4f} {report.estimation_samples / report.samples:7.1%}"
            f" {time.process_time() - started:6.1f}  {notices}{'  MISSED' if has_target and share < TARGET else ''}",
            flush=True,
        )
    sys.exit(0 if is_met else 1)


if __name__ == "__main__":
    main()
