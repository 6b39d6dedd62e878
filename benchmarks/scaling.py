"""`cvrecon.reconcile` over workers, by the report's seconds, and its CPU time against another checkout's."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import Scorecard, size
from common.kernels.cores import usable_cores
from cvrecon.lab.links import link_at, simulate_link
from cvrecon.simulation import simulate

CASES: dict[str, tuple[float, dict[str, Any]]] = {  # the SNR, and the options
    "balanced": (1, {}),
    "fast": (1, {"profile": "fast"}),
    "secret": (3, {"eve_bits_per_sample": 0.5}),
    "calibrated": (3, {"calibration": None}),  # that of the simulated link
}
LEAST_SPEEDUP = {2: 1.8, 16: 10}  # by workers
LEAST_LEAD = {"fast": 1.3, "secret": 2.2}  # over commit 2fc8b5e

# Only what every release has. A short run loads the kernels first.
_TIMER = """
import json, sys, time, numpy as np, cvrecon
alice, bob = (np.load(path) for path in sys.argv[1:3])
for line in sys.stdin:
    terms = json.loads(line)
    samples, began = terms.pop("samples"), time.process_time()
    report = cvrecon.reconcile(alice[:samples], bob[:samples], **terms).report
    print(json.dumps([report.seconds, time.process_time() - began, report.secret_bits]), flush=True)
"""


class Timer:
    """Reconciles one pair of files again and again, in a process that imports a given checkout."""

    def __init__(self, process: subprocess.Popen[str], terms: dict[str, Any]) -> None:
        self._process, self._terms = process, terms

    def run(self, samples: int, workers: int) -> tuple[float, float]:
        """The report's seconds, and the CPU-seconds."""
        assert self._process.stdin and self._process.stdout
        print(json.dumps(self._terms | {"samples": samples, "workers": workers}), file=self._process.stdin, flush=True)
        seconds, cpu, secret_bits = json.loads(self._process.stdout.readline())
        if secret_bits == 0:
            sys.exit("the batch gave no secret")
        return seconds, cpu


@contextmanager
def timer(checkout: Path, folder: Path, terms: dict[str, Any]) -> Iterator[Timer]:
    command = [sys.executable, "-c", _TIMER, str(folder / "alice.npy"), str(folder / "bob.npy")]
    with subprocess.Popen(command, cwd=checkout, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        warm = Timer(process, terms)
        warm.run(1 << 22, 1)
        yield warm


def write_case(name: str, samples: int, folder: Path) -> dict[str, Any]:
    snr, terms = CASES[name]
    if "calibration" in terms:
        pair, calibration = simulate_link(link_at(snr), samples, 1)
        terms = {"calibration": calibration.model_dump()}
    else:
        pair = simulate(snr, samples, 1)
    for side, values in zip(("alice", "bob"), pair, strict=True):
        np.save(folder / f"{side}.npy", values)
    return terms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--case", action="append", choices=CASES, help="all by default")
    parser.add_argument("--samples", type=size, default="2^26", help="at least 2^22")
    parser.add_argument("--workers", type=int, default=usable_cores(), help="compared with one")
    parser.add_argument("--rounds", type=int, default=3, help="the figures are medians")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="whose CPU time is compared")
    options, card = parser.parse_args(), Scorecard()
    samples, workers = options.samples, options.workers
    for name in options.case or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            terms = write_case(name, samples, Path(scratch))
            with timer(Path.cwd(), Path(scratch), terms) as ours:
                rounds = [(ours.run(samples, 1), ours.run(samples, workers)) for _ in range(options.rounds)]
                speed = samples / median(many[1] for _, many in rounds)
                card.add(f"{name}: M samples per CPU-second", speed / 1e6, ".1f")
                speedup = median(one[0] / many[0] for one, many in rounds)
                card.add(f"{name}: {workers} workers over one", speedup, ".2f", at_least=LEAST_SPEEDUP.get(workers))
                if options.against and name in LEAST_LEAD:
                    with timer(options.against, Path(scratch), terms) as theirs:
                        pairs = [(theirs.run(samples, workers), ours.run(samples, workers)) for _ in rounds]
                    lead = median(their[1] / our[1] for their, our in pairs)
                    card.add(f"{name}: its CPU time over ours", lead, ".2f", at_least=LEAST_LEAD[name])
    card.exit()


if __name__ == "__main__":
    main()
