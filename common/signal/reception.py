"""What a constellation alone does to the receiver's tails, so that the checks for a cut see only the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from common.kernels.arrays import ByParity, Doubles
from common.signal.calm import GLITCH
from common.signal.framed import Chunk, Framed
from common.signal.points import Points, tail_steepness
from common.signal.shape import Shape, standardised

_MOST_SIGNAL = 0.999  # of the variance
_MOST_UNLIKE = 2.0  # the ratio of the quadratures' shares of signal


@dataclass(frozen=True)
class ReceivedPoints:
    """`signal` is the variance of I and of Q that the transmitter's samples explain, in the receiver's own units."""

    points: Points
    framed: Framed
    shapes: Sequence[Shape]
    signal: ByParity

    @cached_property
    def _shares(self) -> Doubles:
        return np.clip(np.divide(self.signal, [shape.variance or np.inf for shape in self.shapes]), 1e-9, _MOST_SIGNAL)

    def gaussian_shapes(self) -> list[Shape]:
        """With the tamed kurtoses that Gaussian modulation would have left.

        A quadrature's kurtosis k turns with the phase, and so does c = mean(I^2 Q^2) - 1. Their sum does not: it is
        2 K s^2, for the points' radial kurtosis K and the signal's share s. So k + c - 2 K s^2 takes the place of k.
        """

        def crossed_in(chunk: Chunk) -> float:
            tamed = standardised(chunk, self.shapes).clip(-GLITCH, GLITCH)
            return float(np.square(tamed[0::2] * tamed[1::2]).sum())

        shares, crossed = self._shares, 2 * sum(self.framed.each_chunk(crossed_in)) / self.framed.total - 1
        unlike = np.clip(shares / shares[::-1], 1 / _MOST_UNLIKE, _MOST_UNLIKE)
        changes = (crossed * unlike - 2 * self.points.radial_kurtosis * shares**2).tolist()
        return [
            replace(shape, tamed_kurtosis=shape.tamed_kurtosis + change)
            for shape, change in zip(self.shapes, changes, strict=True)
        ]

    def gaussian_powers(self, powers: Doubles) -> Doubles:
        """`block_powers` likewise. The points make the variance of a block's power 1 + K s^2 times a Gaussian's."""
        blocks, total, squares = powers.T
        steady = total**2 / np.maximum(blocks, 1)
        narrowing = 1 + self.points.radial_kurtosis * float(self._shares.mean()) ** 2
        return np.column_stack([blocks, total, steady + (squares - steady) / narrowing])

    @property
    def steepness(self) -> float:
        return tail_steepness(self.points, float(self._shares.max()), self.framed.total)
