"""The CUDA back end beside the CPU path, by wall time. The targets are for one H100 or H200 with 16 cores.

At the default size it takes some minutes, 32 GB of memory, and 20 GB of disk for the stream.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

import cvrecon
from benchmarks.harness import Scorecard, size
from benchmarks.streams import best_link, ended
from common.coding.catalogue import choose_code
from common.coding.decoder import Decoder, to_steps
from common.coding.gpu.decoder import CardDecoder
from common.coding.stopping import Watch
from common.kernels.bits import word_count
from common.kernels.cores import usable_cores
from common.kernels.gpu.workers import pool_of
from common.node.device import card_for
from common.schemes.profiles import PROFILES
from common.secret.toeplitz import seed_bits, toeplitz_hash
from cvrecon.lab.design.channels import Channel
from cvrecon.lab.links import simulate_link
from cvrecon.simulation import simulate
from tests.services.harness import LocalPair, npy

DEVICES = ("cpu", "cuda")
PLANES = (("balanced", 0.362), ("balanced", 0.961), ("balanced", 0.45), ("max", 0.362))  # and their capacities
BATCHES = (("balanced", 1.0, 400), ("balanced", 0.1, 150), ("max", 1.0, 100))  # an SNR, and M samples a second
STREAM_KM, STREAM_BATCH, CLIENTS = 10, 1 << 24, 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=size, default="2^29", help="in a batch and in the stream; twice as many bits")
    samples, scores = parser.parse_args().samples, Scorecard()
    try:
        card = card_for("cuda")
    except cvrecon.InputError as error:
        sys.exit(error.message)
    assert card is not None
    print(f"{card.name}, {usable_cores()} cores, {samples:,} samples")

    def row(name: str, measure: Callable[[str], tuple[float, Any]], target: float) -> list[Any]:
        """`measure` gives a figure, and something to compare between the devices."""
        results = []
        for device in DEVICES:
            figure, result = measure(device)
            scores.add(f"{name}: {device}", figure, ".2f", at_least=target if device == "cuda" else None)
            results.append(result)
        return results

    words = row("mixed codes, G edge updates/s", partial(kernel_speed, samples), 250)
    scores.add("  planes whose bits differ", sum(a != b for a, b in zip(*words, strict=True)), "d", at_most=0)
    for profile, snr, target in BATCHES:
        measure = partial(batch_speed, simulate(snr, samples, 1), profile)
        on_cpu, on_card = row(f"{profile}, SNR {snr:g}, M samples/s", measure, target)
        scores.add(f"  points of efficiency below the CPU's {on_cpu:.2%}", 100 * (on_cpu - on_card), ".2f", at_most=0.2)
    hashes = row(f"hashing {2 * samples:,} bits, Gbit/s", partial(hash_speed, 2 * samples), 5)
    scores.add("  bytes that differ", int((hashes[0] != hashes[1]).sum()), "d", at_most=0)
    secrets = row("a stream to its secret, M samples/s", partial(stream_speed, samples), 100)
    scores.add("  secret bits on the card", secrets[1], "d", at_least=1)
    if card.fault:
        sys.exit(f"{card.name} has failed, so some of its figures are the CPU's: {card.fault}")
    scores.exit()


def kernel_speed(samples: int, device: str) -> tuple[float, list[tuple[int, bytes]]]:
    """Each plane runs until it stops. Setting it up is not timed."""
    given, card = [], card_for(device)
    for profile, capacity in PLANES:
        effort, length = PROFILES[profile].effort(capacity), min(1 << 21, samples // 16)
        code = choose_code(capacity, length, effort.iterations)
        assert code is not None
        llr = to_steps(Channel("level").sample(capacity, length, np.random.default_rng(1)))
        given.append((effort, (code, llr, np.zeros(word_count(code.syndrome_bits), np.uint32), effort.quick_degree)))
    given *= min(max(samples >> 24, 1), 32)
    make = partial(CardDecoder, card) if card else Decoder
    make(*given[0][1]).run(Watch(1))  # loads the kernels
    decoders = [(make(*plane), Watch(effort.iterations)) for effort, plane in given]
    with pool_of(usable_cores(), "bench", card) as pool:
        began = time.perf_counter()
        words = list(pool.map(lambda each: each[0].run(each[1]), decoders))
        seconds = time.perf_counter() - began
    done = [decoder for decoder, _ in decoders]
    edges = sum(each.iterations * (len(each.code.graph().column) * each.code.z + each.code.soft_bits) for each in done)
    return edges / seconds / 1e9, [(each.iterations, word.tobytes()) for each, word in zip(done, words, strict=True)]


def batch_speed(pair: tuple[np.ndarray, np.ndarray], profile: str, device: str) -> tuple[float, float]:
    """The whole call, after a shorter one that loads the kernels."""
    cvrecon.reconcile(*(side[: max(len(side) // 16, 1 << 17)] for side in pair), profile=profile, device=device)
    began = time.perf_counter()
    result = cvrecon.reconcile(*pair, profile=profile, device=device)
    seconds = time.perf_counter() - began
    if not np.array_equal(result.alice_key, result.bob_key):
        sys.exit("the keys differ")
    return len(pair[0]) / seconds / 1e6, result.report.efficiency or 0.0


def hash_speed(bits: int, device: str) -> tuple[float, np.ndarray]:
    """To an eighth as many, from strings in the host's memory."""
    rng = np.random.default_rng(1)
    data, seed = (rng.integers(0, 256, -(-count // 8), np.uint8) for count in (bits, seed_bits(bits, bits // 8)))
    with pool_of(usable_cores(), "bench", card_for(device)) as pool:
        began = time.perf_counter()
        hashed = pool.submit(toeplitz_hash, data, bits, seed, bits // 8).result()
        return bits / (time.perf_counter() - began) / 1e9, hashed


def stream_speed(samples: int, device: str) -> tuple[float, int]:
    """One block, from its first upload until both nodes have served its secret. A short one comes first, untimed."""
    with tempfile.TemporaryDirectory() as folder, LocalPair(folder) as pair, ThreadPoolExecutor(CLIENTS) as clients:
        pair.start(device=device)

        def run_block(stream: str, samples: int) -> tuple[float, int]:
            batches = recorded(stream, samples)
            total = len(batches) * min(samples, STREAM_BATCH)
            began = time.perf_counter()
            terms = {"stream": stream, "block_samples": total}
            for batch in clients.map(lambda batch: pair.submit(batch[0], **terms, **batch[1]), batches):
                pair.ended(batch)
            secret_bits = ended(pair, stream, 0)["secret_bits"]
            if pair.bob.report(batch)["device"] == "cpu" != device:
                sys.exit("Bob's node has fallen back to the CPU")
            return total / (time.perf_counter() - began) / 1e6, secret_bits

        run_block("first", min(samples, 1 << 20))
        return run_block("timed", samples)


@cache
def recorded(stream: str, samples: int) -> list[tuple[list[bytes], dict[str, Any]]]:
    """Each batch's two files, and its calibration."""
    link, each, batches = best_link(STREAM_KM, samples), min(samples, STREAM_BATCH), []
    for number in range(samples // each):
        sides, calibration = simulate_link(link, each, number + (stream == "first") * 10**6)
        batches.append(([npy(side) for side in sides], calibration.model_dump(exclude_none=True)))
    return batches


if __name__ == "__main__":
    main()
