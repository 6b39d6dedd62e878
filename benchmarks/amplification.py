"""Speed, memory and exactness of Toeplitz hashing, in CPU time. Each job runs in a process of its own."""

import argparse
import hashlib
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import Scorecard, size
from common.secret.toeplitz import Read, hash_stored, seed_bits

Sizes = tuple[int, int]

JOBS = ["10^7:10^6", "10^8:10^7", "10^9:10^8", "10^8:90000000", "2^33:2^23", "2^32:2^29"]
COMPARED, TENFOLD = (10**8, 10**7), (10**9, 10**8)
LEAST_SPEED_UP, MOST_FOR_TENFOLD, MOST_GB = 8, 15, 2
REPEAT_SECONDS = 3  # a shorter job is repeated, and its median counts
CHECKED_BITS = 2**32  # products that are recomputed from the definition, but at least the first row and the last
PERIOD_BYTES = 2**24 - 3  # of the strings, which need not fit in memory; a prime, so that no two tiles are alike
MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little").tobytes()

# For another checkout, which may have nothing but `toeplitz_hash`.
RIVAL = """
import hashlib, sys, time, numpy as np
from common.secret.toeplitz import toeplitz_hash
input_bits, output_bits = map(int, sys.argv[1:])
strings = np.frombuffer(sys.stdin.buffer.read(), np.uint8).copy()
data, seed = np.split(strings, [(input_bits + 7) // 8])
toeplitz_hash(data, 1500, seed, 8)
started = time.process_time()
output = toeplitz_hash(data, input_bits, seed, output_bits)
print(time.process_time() - started, hashlib.sha256(output).hexdigest())
"""


@dataclass(frozen=True)
class Result:
    seconds: float
    peak_bytes: int
    checked_rows: int
    wrong_rows: int
    digest: str


def endless(seed: int) -> Read:
    period = memoryview(np.random.default_rng(seed).bytes(PERIOD_BYTES))

    def read(start: int, stop: int) -> bytes:
        turns = range(start - start % PERIOD_BYTES, stop, PERIOD_BYTES)
        return b"".join(period[max(start - turn, 0) : stop - turn] for turn in turns)

    return read


def by_definition(data: Read, input_bits: int, seed: Read, output_bits: int, row: int) -> int:
    """The XOR over j of seed[(row - j) mod seed_bits] data[j], in Python's integers."""
    ones = 0
    for first, end, wrap in (0, row + 1, 0), (row + 1, input_bits, seed_bits(input_bits, output_bits)):
        for left in range(first, end, 2**23):
            right = min(left + 2**23, end)
            low = wrap + row - right + 1
            diagonals = int.from_bytes(seed(low // 8, (wrap + row - left) // 8 + 1).translate(MIRRORED), "little")
            columns = int.from_bytes(data(left // 8, (right + 7) // 8), "big") >> -right % 8
            ones += (diagonals >> low % 8 & columns & (1 << right - left) - 1).bit_count()
    return ones % 2


def measure(input_bits: int, output_bits: int) -> Result:
    data, seed = endless(1), endless(2)
    hash_stored(data, 1500, seed, 8)  # loads the kernels
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS:
        started = time.process_time()
        output = hash_stored(data, input_bits, seed, output_bits)
        times.append(time.process_time() - started)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) << 10
    rows = [0, output_bits - 1, *np.random.default_rng(3).integers(0, output_bits, 200).tolist()]
    rows = rows[: max(CHECKED_BITS // input_bits, 2)]
    wrong = sum(
        by_definition(data, input_bits, seed, output_bits, row) != output[row // 8] >> 7 - row % 8 & 1 for row in rows
    )
    return Result(statistics.median(times), peak, len(rows), wrong, hashlib.sha256(output).hexdigest())


def measure_rival(checkout: Path, input_bits: int, output_bits: int) -> tuple[float, str]:
    strings = endless(1)(0, (input_bits + 7) // 8) + endless(2)(0, (seed_bits(input_bits, output_bits) + 7) // 8)
    command = [sys.executable, "-c", RIVAL, str(input_bits), str(output_bits)]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    seconds, digest = subprocess.check_output(command, input=strings, cwd=checkout, env=environment).split()
    return float(seconds), digest.decode()


def sizes(text: str) -> Sizes:
    input_bits, output_bits = map(size, text.split(":"))
    return input_bits, output_bits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("jobs", nargs="*", default=JOBS, metavar="INPUT:OUTPUT", help="lengths in bits")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare with its hash, at 10^8:10^7")
    options = parser.parse_args()

    card, seconds = Scorecard(), {}
    for name, job in [(name, sizes(name)) for name in options.jobs]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(measure, *job).result()
        seconds[job] = result.seconds
        card.add(f"{name}: M input bits per CPU-second", job[0] / result.seconds / 1e6, ".0f")
        card.add(f"{name}: peak memory, GB", result.peak_bytes / 1e9, ".2f", at_most=MOST_GB)
        card.add(f"{name}: wrong bits of {result.checked_rows} recomputed", result.wrong_rows, "d", at_most=0)
        if options.against and job == COMPARED:
            rival_seconds, digest = measure_rival(options.against, *job)
            card.add(f"{name}: times the other's speed", rival_seconds / result.seconds, ".1f", at_least=LEAST_SPEED_UP)
            card.add(f"{name}: outputs that differ from the other's", digest != result.digest, "d", at_most=0)
    if COMPARED in seconds and TENFOLD in seconds:
        card.add(
            "time of 10^9:10^8 over 10^8:10^7", seconds[TENFOLD] / seconds[COMPARED], ".1f", at_most=MOST_FOR_TENFOLD
        )
    card.exit()


if __name__ == "__main__":
    main()
