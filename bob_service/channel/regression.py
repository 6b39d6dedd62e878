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
from common.kernels.jit import float_kernel
from common.protocol.preamble import Pairs

TERMS = 3  # own sample, partner, 1
MIN_VARIANCE = 1e-9
_BLOCK = 1024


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

    def residuals(self, gains: Doubles) -> Doubles:
        """x - (g0 own + g1 partner + g2) for each pair, with the gains of its parity, in Alice's deviations."""
        return self.alice - (gains[self.positions & 1] * self.table[:, :TERMS]).sum(axis=1)  # type: ignore[no-any-return]


def solve(moments: Doubles) -> Doubles:
    """Least-squares gains, shape (2, 3).

    g = (T'T + 10^-6 I)^-1 T'x for each parity, where T holds the terms and x Alice's values.
    """
    gram = moments[:, :TERMS, :TERMS] + 1e-6 * np.eye(TERMS)
    return np.asarray(np.linalg.solve(gram, moments[:, :TERMS, TERMS:])[..., 0], np.float64)


def unexplained(moments: Doubles) -> Doubles:
    """The least sum of squared residuals, for moments of shape (..., 2, 4, 4).

    x'x - x'T (T'T)^-1 T'x, summed over the two parities. The result has the shape (...).
    """
    for _ in range(TERMS):
        pivot = moments[..., :1, :1] + 1e-6
        moments = moments[..., 1:, 1:] - moments[..., 1:, :1] * moments[..., :1, 1:] / pivot
    return np.maximum(moments[..., 0, 0].sum(axis=-1), 0)  # type: ignore[no-any-return]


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
    ratio = variation / max(float(unexplained(moments)), MIN_VARIANCE * variation)
    return max(ratio * (count - 2 * TERMS) / (count - 2) - 1, 0), (count - 2 * TERMS) * float(np.log(max(ratio, 1)))


def predict(values: Floats, gains: Doubles, drift: Doubles | None = None) -> Floats:
    """For a span of Bob's standardised samples. `drift` is added to the gains, times -1 to 1 along the span.

    out[k] = g0 values[k] + g1 values[k xor 1] + g2, where g = (gains + time drift)[k mod 2], and both of those have the
    shape (2, 3). The result has the shape of `values`.
    """
    out = np.empty_like(values)
    _predict(values, gains.astype(np.float32), (0 * gains if drift is None else drift).astype(np.float32), out)
    return out


@float_kernel
def _predict(values: Floats, gains: Floats, drift: Floats, out: Floats) -> None:
    for start in range(0, len(values), _BLOCK):
        source, sink = values[start : start + _BLOCK], out[start : start + _BLOCK]
        time = np.float32((2 * start + len(source)) / len(values) - 1)
        ii, iq, i1 = (
            gains[0, 0] + time * drift[0, 0],
            gains[0, 1] + time * drift[0, 1],
            gains[0, 2] + time * drift[0, 2],
        )
        qq, qi, q1 = (
            gains[1, 0] + time * drift[1, 0],
            gains[1, 1] + time * drift[1, 1],
            gains[1, 2] + time * drift[1, 2],
        )
        for k in range(len(source) // 2):
            i, q = source[2 * k], source[2 * k + 1]
            sink[2 * k], sink[2 * k + 1] = ii * i + iq * q + i1, qq * q + qi * i + q1


@float_kernel
def project(values: Floats, weights: Floats) -> Doubles:
    """Sums of `weights` times each term, and times each term and the time: shape (2 parities, 2, 3)."""
    sums = np.zeros((2, 2, TERMS))
    for start in range(0, len(values), _BLOCK):
        source, weight = values[start : start + _BLOCK], weights[start : start + _BLOCK]
        ii = iq = i1 = qq = qi = q1 = np.float32(0)
        for k in range(len(source) // 2):
            i, q, wi, wq = source[2 * k], source[2 * k + 1], weight[2 * k], weight[2 * k + 1]
            ii, iq, i1, qq, qi, q1 = ii + wi * i, iq + wi * q, i1 + wi, qq + wq * q, qi + wq * i, q1 + wq
        time, block = (2 * start + len(source)) / len(values) - 1, (ii, iq, i1, qq, qi, q1)
        for term in range(2 * TERMS):
            sums[term // TERMS, 0, term % TERMS] += block[term]
            sums[term // TERMS, 1, term % TERMS] += block[term] * time
    return sums
