"""Edge updates per CPU-second of the decoder's kernel, beside the package `ldpc` in product-sum mode.

Both run on the two codes of the balanced profile. For AVX2 alone on an AVX-512 machine, set
NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma,+bmi2.
"""

import argparse
import time

import numpy as np
from scipy import sparse

from benchmarks.harness import Scorecard
from common.coding.catalogue import choose_code
from common.coding.decoder import EXACT, Decoder, to_steps
from common.coding.ldpc import Code
from common.kernels.bits import WORD, word_count
from common.schemes.profiles import PROFILES

LEVELS = ((0.362, 0.65), (0.961, 5.0))  # a capacity, and a somewhat lower SNR at which decoding does not end
ROUNDS = 5


def noisy_llrs(count: int, snr: float) -> np.ndarray:
    return np.random.default_rng(1).normal(2 * snr, 2 * snr**0.5, count)


def our_seconds_per_edge(code: Code, snr: float, quick_degree: int) -> float:
    syndrome = np.zeros(word_count(code.syndrome_bits), np.uint32)
    decoder = Decoder(code, to_steps(noisy_llrs(code.length, snr)), syndrome, quick_degree)
    decoder.iterate()
    start = time.process_time()
    decoder.iterate(30)
    return (time.process_time() - start) / (30 * decoder.edges)


def peer_seconds_per_edge(code: Code, snr: float) -> float:
    from ldpc import BpDecoder

    graph, k = code.graph(), np.arange(code.z)
    rows = (np.repeat(np.arange(code.block_rows), np.diff(graph.row_start))[:, None] * code.z + k).ravel()
    columns = (graph.column[:, None] * code.z + (graph.shift[:, None] + k) % code.z).ravel()
    listed = sparse.csr_matrix((np.ones(len(rows), np.uint8), (rows, columns)))[: code.syndrome_bits, : code.core_bits]
    own = sparse.eye(code.syndrome_bits, code.soft_bits, -code.core_checks, np.uint8)
    checks = sparse.hstack([listed, own], "csr")
    llr = np.r_[np.full(code.punctured_bits, 1e-3), noisy_llrs(code.length, 0.8 * snr)]
    decoder = BpDecoder(checks, error_channel=1 / (1 + np.exp(np.abs(llr))), max_iter=20, bp_method="product_sum")
    syndrome = (checks @ (llr < 0).astype(np.uint8) % 2).astype(np.uint8)
    start = time.process_time()
    decoder.decode(syndrome)
    return (time.process_time() - start) / (decoder.iter * checks.nnz)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    profile, card = PROFILES["balanced"], Scorecard()
    work = ours = exact = peer = 0.0
    for capacity, snr in LEVELS:
        effort = profile.effort(capacity)
        code = choose_code(capacity, profile.frame_samples, effort.iterations)
        small = choose_code(capacity, 2048 * WORD, effort.iterations)  # the peer is quicker where it fits the cache
        assert code and small
        edges = effort.iterations * (len(code.graph().column) * code.z + code.soft_bits)
        work += edges
        ours += edges * min(our_seconds_per_edge(code, snr, effort.quick_degree) for _ in range(ROUNDS))
        exact += edges * min(our_seconds_per_edge(code, snr, EXACT) for _ in range(ROUNDS))
        peer += edges * min(peer_seconds_per_edge(small, snr) for _ in range(ROUNDS))
    card.add("G edge updates per CPU-second", work / ours / 1e9, ".2f")
    card.add("the same with the exact rule on every check", work / exact / 1e9, ".2f")
    card.add("ldpc: M edge updates per CPU-second", work / peer / 1e6, ".1f")
    card.add("ours over ldpc's", peer / ours, ".0f", at_least=350)
    card.exit()


if __name__ == "__main__":
    main()
