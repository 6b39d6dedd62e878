"""Both nodes' CPU time from upload to download, over that of another checkout's nodes. Linux only.

The nodes of the release, commit 2fc8b5e, keep no checksums and send no notes.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Scorecard, size
from tests.services.harness import LocalPair, gaussian_pair

TARGET = 0.03


def cpu_seconds(pair: LocalPair) -> float:
    """To the nanosecond, where /proc/PID/stat counts ticks."""
    files = (file for site in pair.sites for file in Path(f"/proc/{site.process.pid}/task").glob("*/schedstat"))
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def cost(pair: LocalPair, samples: tuple[np.ndarray, np.ndarray]) -> float:
    before = cpu_seconds(pair)
    pair.assert_equal_keys(pair.submit(samples))
    return cpu_seconds(pair) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("rounds", nargs="*", default=["30x2^20", "12x2^24"], help="each is BATCHESxSAMPLES")
    options, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as folder, LocalPair(f"{folder}/a") as ours, LocalPair(f"{folder}/b") as theirs:
        for site in theirs.sites:
            site.command[:0] = "env", "-C", str(options.checkout), f"PYTHONPATH={options.checkout.resolve()}"
        pairs, seeds = (ours.start(), theirs.start()), iter(range(10**6))
        for text in options.rounds:
            batches, samples = map(size, text.split("x"))
            drawn = (gaussian_pair(next(seeds), samples, snr=1) for _ in range(batches + 1))
            costs = np.array([[cost(pair, each) for pair in pairs] for each in drawn])[1:]  # the first warms up
            ratio, other = costs[:, 0].sum() / costs[:, 1].sum(), costs[:, 1].mean()
            error = np.std(costs[:, 0] - ratio * costs[:, 1], ddof=1) / other / batches**0.5
            card.add(f"{text}: added CPU time", ratio - 1, ".1%", at_most=TARGET)
            card.add("  two standard errors", 2 * error, ".1%")
            card.add("  the other checkout's CPU nanoseconds a sample", 1e9 * other / samples, ".0f")
    card.exit()


if __name__ == "__main__":
    main()
