"""Bob's linear prediction of Alice's samples.

Even and odd samples each have their own gain, a term in the other sample of their pair, and an offset. That
covers real data, and complex data under any phase, I/Q imbalance or conjugation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.view import View
from common.kernels.arrays import Doubles, Floats
from common.kernels.bits import WORD, Words
from common.kernels.jit import float_kernel, kernel
from common.model.selection import Window, move
from common.protocol.preamble import Pairs

TERMS = 3  # own sample, partner, 1
MIN_VARIANCE = 1e-9
BLOCK = 1024  # samples that go through every step while they are in the nearest cache


@dataclass(frozen=True)
class Observations:
    """Estimation pairs in order of position. A row of `table` is the three terms, then Alice's value."""

    positions: NDArray[np.int64]
    table: Doubles

    @classmethod
    def gather(cls, pairs: Pairs, view: View) -> "Observations":
        positions, alice = pairs
        return cls(positions, np.column_stack([view.at(positions), view.at(positions ^ 1), np.ones(len(alice)), alice]))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Observations":
        return Observations(self.positions[which], self.table[which])

    @property
    def alice(self) -> Doubles:
        return self.table[:, TERMS]

    def moments(self) -> Doubles:
        """Sums of products of the table's columns, for each parity: shape (2, 4, 4)."""
        halves = (self.table[self.positions & 1 == parity] for parity in (0, 1))
        return np.stack([half.T @ half for half in halves])

    def moments_before(self, cuts: NDArray[np.int64]) -> Doubles:
        """`moments` of the pairs before each of these rising indices: shape (cuts, 2, 4, 4)."""
        return _moments_up_to(np.ascontiguousarray(self.table), self.positions, cuts).cumsum(axis=0)

    def residuals(self, gains: Doubles) -> Doubles:
        """x - (g0 own + g1 partner + g2) for each pair, with the gains of its parity, in Alice's deviations."""
        return self.alice - (gains[self.positions & 1] * self.table[:, :TERMS]).sum(axis=1)  # type: ignore[no-any-return]


@kernel
def _moments_up_to(table: Doubles, positions: NDArray[np.int64], cuts: NDArray[np.int64]) -> Doubles:
    """Of the pairs from each cut's predecessor on."""
    moments, pair = np.zeros((len(cuts), 2, TERMS + 1, TERMS + 1)), 0
    for cut in range(len(cuts)):
        while pair < cuts[cut]:
            for row in range(TERMS + 1):
                for column in range(TERMS + 1):
                    moments[cut, positions[pair] & 1, row, column] += table[pair, row] * table[pair, column]
            pair += 1
    return moments


def solve(moments: Doubles) -> Doubles:
    """Least-squares gains, shape (2, 3).

    g = (T'T + 10^-6 I)^-1 T'x for each parity, where T holds the terms and x Alice's values.
    """
    gram = moments[:, :TERMS, :TERMS] + 1e-6 * np.eye(TERMS)
    return np.asarray(np.linalg.solve(gram, moments[:, :TERMS, TERMS:])[..., 0], np.float64)


@kernel
def unexplained(moments: Doubles) -> float:
    """The least sum of squared residuals, for moments of shape (2, 4, 4).

    x'x - x'T (T'T)^-1 T'x, summed over the two parities.
    """
    left = moments.copy()
    for parity in range(2):
        for term in range(TERMS):
            for row in range(term + 1, TERMS + 1):
                share = left[parity, term, row] / (left[parity, term, term] + 1e-6)
                for column in range(row, TERMS + 1):
                    left[parity, row, column] -= share * left[parity, term, column]
    return max(float(left[0, TERMS, TERMS] + left[1, TERMS, TERMS]), 0.0)


def correlation(moments: Doubles) -> tuple[float, float]:
    """The SNR, corrected for the terms fitted; and the evidence for any correlation, chi-squared with 4 degrees.

        snr      = R (n - 6) / (n - 2) - 1, linear and at least 0
        evidence = (n - 6) ln R

    R is the sum of squares of Alice's n values about each parity's mean, over `unexplained`.
    """
    counts, sums = moments[:, 2, 2], moments[:, 2, TERMS]
    variation = float((moments[:, TERMS, TERMS] - sums**2 / np.maximum(counts, 1)).sum())
    count = float(counts.sum())
    if count <= 4 * TERMS or variation <= 0:
        return 0.0, 0.0
    ratio = variation / max(unexplained(moments), MIN_VARIANCE * variation)
    return max(ratio * (count - 2 * TERMS) / (count - 2) - 1, 0), (count - 2 * TERMS) * float(np.log(max(ratio, 1)))


def predict(values: Floats, window: Window, gains: Doubles) -> Floats:
    """For the kept samples of a span of Bob's standardised ones. The result has the shape (window.count,).

    g0 values[k] + g1 values[k xor 1] + g2, where g = gains[k mod 2], and `gains` has the shape (2, 3).
    """
    out = np.empty(window.count, np.float32)
    _predict(values, window.words, gains.astype(np.float32), out)
    return out


def project(values: Floats, window: Window, weights: Floats) -> Doubles:
    """Sums over the kept samples of their `weights` times each term: shape (2 parities, 3)."""
    return _project(values, window.words, weights)


@kernel
def _predict(values: Floats, words: Words, gains: Floats, out: Floats) -> None:
    block, at = np.empty(BLOCK, np.float32), 0
    for start in range(0, len(words) * WORD, BLOCK):
        predict_block(values[start : start + BLOCK], gains, block)
        at += move(block, out[at:], words[start // WORD : (start + BLOCK) // WORD], True)


@kernel
def _project(values: Floats, words: Words, weights: Floats) -> Doubles:
    block, sums, at = np.empty(BLOCK, np.float32), np.zeros((2, TERMS)), 0
    for start in range(0, len(words) * WORD, BLOCK):
        block[:] = 0
        at += move(block, weights[at:], words[start // WORD : (start + BLOCK) // WORD], False)
        project_block(values[start : start + BLOCK], block, sums)
    return sums


@float_kernel
def predict_block(values: Floats, gains: Floats, out: Floats) -> None:
    ii, iq, i1, qq, qi, q1 = gains[0, 0], gains[0, 1], gains[0, 2], gains[1, 0], gains[1, 1], gains[1, 2]
    for k in range(len(values) // 2):
        i, q = values[2 * k], values[2 * k + 1]
        out[2 * k], out[2 * k + 1] = ii * i + iq * q + i1, qq * q + qi * i + q1


@float_kernel
def project_block(values: Floats, weights: Floats, sums: Doubles) -> None:
    """Adds to `sums`."""
    ii = iq = i1 = qq = qi = q1 = np.float32(0)
    for k in range(len(values) // 2):
        i, q, wi, wq = values[2 * k], values[2 * k + 1], weights[2 * k], weights[2 * k + 1]
        ii, iq, i1, qq, qi, q1 = ii + wi * i, iq + wi * q, i1 + wi, qq + wq * q, qi + wq * i, q1 + wq
    block = ii, iq, i1, qq, qi, q1
    for term in range(2 * TERMS):
        sums[term // TERMS, term % TERMS] += block[term]
