"""Cascade: correct a bit string by comparing the parities of blocks, and bisecting those that differ.

Each pass shuffles the bits and keeps a binary tree of parities over them. A corrected bit flips a block in every
other pass, which sets off further searches. Every parity that was ever compared is used again, smallest block first.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.kernels.jit import kernel
from cvrecon.lab.blocks import Bits

_PASSES = 14  # each late pass costs a few bits, and finds a last pair of errors at least half the time


@dataclass(frozen=True)
class CascadeResult:
    corrected: Bits
    parities: int  # Alice's. Bob answers each with one bit: whether his own is the same

    @property
    def both_ways(self) -> int:
        return 2 * self.parities


def cascade(alice: Bits, bob: Bits, error_rate: float, rng: np.random.Generator) -> CascadeResult:
    """Correct `bob`. He learns nothing of `alice` but the parities that are counted."""
    depth = max((len(alice) - 1).bit_length(), 1)
    first = round(-math.log2(max(error_rate, 1 / len(alice))))
    heights = np.minimum([first, first + 2, first + 6, *[depth] * (_PASSES - 3)], max(depth - 2, 0))
    orders = np.array([rng.permutation(len(alice)) for _ in range(_PASSES)])
    corrected = bob.copy()
    parities = _correct(
        _parity_trees(alice, orders, depth), _parity_trees(bob, orders, depth), corrected, orders, heights
    )
    return CascadeResult(corrected, parities)


def _parity_trees(bits: Bits, orders: NDArray[np.int64], depth: int) -> Bits:
    """Node n has the children 2n and 2n + 1, and the shuffled bits are the leaves from 2^depth on."""
    trees = np.zeros((len(orders), 2 << depth), np.uint8)
    trees[:, 1 << depth :][:, : len(bits)] = bits[orders]
    for width in 1 << np.arange(depth)[::-1]:
        trees[:, width : 2 * width] = trees[:, 2 * width : 4 * width : 2] ^ trees[:, 2 * width + 1 : 4 * width : 2]
    return trees


@kernel
def _correct(alice: Bits, bob: Bits, bits: Bits, orders: NDArray[np.int64], heights: NDArray[np.int64]) -> int:
    leaves, asked = alice.shape[1] // 2, 0
    heard = np.full(alice.shape, -1, np.int8)  # Alice's parities, as far as Bob knows them
    places = np.empty_like(orders)
    for tree in range(len(orders)):
        for place in range(len(bits)):
            places[tree, orders[tree, place]] = place
    for current in range(len(orders)):
        differing = [(0, 0) for _ in range(0)]  # a heap of (minus the node, its tree)
        for node in range(leaves >> heights[current], ((leaves + len(bits) - 1) >> heights[current]) + 1):
            heard[current, node] = alice[current, node]
            asked += 1
            if heard[current, node] != bob[current, node]:
                heapq.heappush(differing, (-node, current))
        while differing:
            negated, tree = heapq.heappop(differing)
            node = -negated
            if heard[tree, node] == bob[tree, node]:
                continue
            while node < leaves:
                left = 2 * node
                if heard[tree, left] < 0:
                    heard[tree, left] = alice[tree, left]
                    heard[tree, left + 1] = heard[tree, node] ^ heard[tree, left]
                    asked += 1
                node = left if heard[tree, left] != bob[tree, left] else left + 1
            wrong = orders[tree, node - leaves]
            bits[wrong] ^= 1
            for tree in range(len(orders)):
                node = leaves + places[tree, wrong]
                while node:
                    bob[tree, node] ^= 1
                    if heard[tree, node] >= 0 and heard[tree, node] != bob[tree, node]:
                        heapq.heappush(differing, (-node, tree))
                    node >>= 1
    return asked
