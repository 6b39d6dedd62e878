"""A phase for each symbol of a batch, and how samples are turned by it."""

import math
from dataclasses import dataclass, field

import numpy as np

from common.kernels.arrays import Floats, Phasors, Positions
from common.kernels.jit import float_kernel

_RUN = 512  # symbols that share one sine and cosine of the frequency


@dataclass(frozen=True, eq=False)
class Track:
    """Symbol k, which is x = I + iQ or with `is_mirrored` I - iQ, becomes x exp(i frequency k) factors[cell of k].

    A cell has `cell` symbols, counted from `first`, and the last reaches to the end.
    """

    is_mirrored: bool = False
    frequency: float = 0.0  # radians a symbol
    factors: Phasors = field(default_factory=lambda: np.ones(1, complex))
    cell: int = 1
    first: int = 0

    def at(self, places: Positions, symbols: Phasors) -> Phasors:
        """These symbols of these places, turned."""
        turns = self.factors_at(places) * np.exp(1j * self.frequency * places)
        return np.asarray((symbols.conj() if self.is_mirrored else symbols) * turns)

    def factors_at(self, places: Positions) -> Phasors:
        return self.factors[np.minimum((places - self.first) // self.cell, len(self.factors) - 1)]

    def turn(self, values: Floats, place: int) -> None:
        """In place. `values` alternate I and Q, from the symbol at `place` on."""
        steps = np.exp(1j * self.frequency * np.arange(_RUN))
        sign = np.float32(-1 if self.is_mirrored else 1)
        _turn(values, place, sign, self.frequency, steps, self.factors, self.cell, place - self.first)


@float_kernel
def _turn(
    values: Floats, place: int, sign: np.float32, frequency: float, steps: Phasors, factors: Phasors, cell: int, at: int
) -> None:
    cosines, sines = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    for start in range(0, len(values) // 2, _RUN):
        run, angle = values[2 * start : 2 * (start + _RUN)], frequency * (place + start)
        base, done, index = complex(math.cos(angle), math.sin(angle)), 0, (at + start) // cell
        while done < len(run) // 2:
            stop = _RUN if index >= len(factors) - 1 else min((index + 1) * cell - at - start, _RUN)
            factor = base * factors[min(index, len(factors) - 1)]
            for k in range(done, stop):
                phasor = factor * steps[k]
                cosines[k], sines[k] = phasor.real, phasor.imag
            done, index = stop, index + 1
        for k in range(len(run) // 2):
            i, q = run[2 * k], sign * run[2 * k + 1]
            run[2 * k], run[2 * k + 1] = i * cosines[k] - q * sines[k], i * sines[k] + q * cosines[k]
