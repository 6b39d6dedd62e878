"""The efficiency of a stream's short batches, against one batch with as many samples, and short lone ones."""

import argparse
import statistics
import tempfile
from pathlib import Path

import cvrecon
from benchmarks.harness import Scorecard, size
from common.model.batch import Batch
from common.model.options import BatchOptions
from cvrecon._local_block import LocalBlock
from tests.services.harness import gaussian_pair

BOUND = 0.0  # any will do, since it has no say in the coding
LONE_BATCHES = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("snrs", type=float, nargs="*", default=[0.03, 0.13, 0.3, 1, 3], help="linear")
    parser.add_argument("--samples", type=size, default="2^20", help="in a batch of the stream")
    parser.add_argument("--batches", type=int, default=16, help="in the stream")
    options, card = parser.parse_args(), Scorecard()
    for snr in options.snrs:
        long = lone_efficiency(snr, options.batches * options.samples, 0)
        short = statistics.mean(lone_efficiency(snr, options.samples, 1 + seed) for seed in range(LONE_BATCHES))
        streamed = statistics.mean(streamed_efficiencies(snr, options.samples, options.batches)[1:])
        print(f"SNR {snr:g}: one long batch {long:.2%}, short lone ones {short:.2%}, the stream's {streamed:.2%}")
        card.add("  points that the stream loses after its first batch", 100 * (long - streamed), ".2f", at_most=1)
    card.exit()


def lone_efficiency(snr: float, samples: int, seed: int) -> float:
    result = cvrecon.reconcile(*gaussian_pair(seed, samples, snr), eve_bits_per_sample=BOUND, workers=1)
    return result.report.efficiency or 0


def streamed_efficiencies(snr: float, samples: int, batches: int) -> list[float]:
    options = BatchOptions(eve_bits_per_sample=BOUND)
    with tempfile.TemporaryDirectory() as folder:
        block = LocalBlock(Path(folder), "link", batches * samples, workers=1)
        pairs = (
            [Batch(str(index), side, options) for side in gaussian_pair(100 + index, samples, snr)]
            for index in range(batches)
        )
        return [block.add(alice, bob).efficiency or 0 for alice, bob in pairs]


if __name__ == "__main__":
    main()
