"""Alice's samples as the protocol sees them: standardised, and dithered where they lie on a grid."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import ByParity, Floats, Positions
from common.kernels.cores import side_by_side
from common.model.randomness import RandomBytes
from common.model.selection import Selection, Window
from common.protocol.preamble import Pairs
from common.signal import lattice
from common.signal.conditioning import Scaling, dither, gaussian_noise, grid_steps

_BLUR_PER_STEP = 0.55  # leaves a grid 10^-5 bit a sample
_SAMPLES_PER_PROBE, _FEWEST_PROBES = 1 << 21, 4
_THOROUGH = 8  # times as many probes where a secret is at stake


def pick_positions(undisclosed: Selection, count: int, random: RandomBytes, samples_per_symbol: int = 1) -> Positions:
    """`count` of the secret samples, in whole symbols, each subset as likely as any other."""
    ranks, wanted, symbols = np.zeros(0, np.int64), count // samples_per_symbol, undisclosed.total // samples_per_symbol
    while len(ranks) < wanted:
        drawn = np.frombuffer(random(8 * (wanted - len(ranks))), np.uint64) % np.uint64(symbols)
        ranks = np.sort(np.concatenate([ranks, drawn.astype(np.int64)]))
        ranks = ranks[np.diff(ranks, prepend=-1) > 0]
    return undisclosed.positions(np.ravel(ranks[:, None] * samples_per_symbol + np.arange(samples_per_symbol)))


@dataclass(frozen=True)
class Source:
    """The scaling comes from the first estimation pairs alone, so it says nothing of the key."""

    samples: NDArray[Any]
    scaling: Scaling
    grid: ByParity  # in standardised units
    blur: float = 0.0  # the deviation of the Gaussian noise that hides a grid which the dither misses

    @classmethod
    def measure(
        cls,
        samples: NDArray[Any],
        usable: Selection,
        positions: Positions,
        random: RandomBytes,
        thorough: bool = False,
        is_round: bool = False,
    ) -> "Source":
        scaling = Scaling.fit(positions, samples[positions].astype(np.float64), is_round)
        even, odd = np.minimum(np.divide(grid_steps(samples, usable), scaling.scale), 4.0)
        source = cls(samples, scaling, (float(even), float(odd)))
        probes = max(usable.total // _SAMPLES_PER_PROBE, _FEWEST_PROBES) * (_THOROUGH if thorough else 1)
        probes = min(probes, usable.total // lattice.BLOCK + 1)
        starts = usable.positions(np.arange(probes) * usable.total // probes) // 2 * 2
        step = max(side_by_side(lambda start: source._hidden_step(usable, start, random), starts.tolist()))
        return replace(source, blur=_BLUR_PER_STEP * min(step, 2.0))

    def hiding_grid_of(self, unsifted: "Source") -> "Source":
        """Sifting and turning leave a grid as coarse as it was, in a form that no test on these samples shows."""
        return replace(self, blur=max(self.blur, unsifted.blur, _BLUR_PER_STEP * min(max(unsifted.grid), 2.0)))

    def _hidden_step(self, usable: Selection, start: int, random: RandomBytes) -> float:
        """That of a grid which outlasts the dither in one block, in standardised units."""
        stop = min(start + lattice.BLOCK, usable.size // 2 * 2)
        if stop <= start:
            return 0.0
        flags = usable.flags(start, stop)
        raw = np.asarray(self.samples[start:stop], np.float64).reshape(-1, 2)[flags[0::2] & flags[1::2]]
        if not len(raw):
            return 0.0
        unit = min(self.scaling.scale)
        with np.errstate(over="ignore"):  # radii are about the origin, so no centre is taken out
            points = np.clip(raw / unit, -1e15, 1e15)
        steps = np.multiply(self.grid, self.scaling.scale) / unit
        smooth = points + steps * dither(points.size, random).reshape(-1, 2) if any(self.grid) else points
        if step := lattice.step_from_spectrum(smooth):
            return step
        step = lattice.step_from_repeats(points)
        return step if step > 2.5 * steps.max() else 0.0

    @property
    def noise_variance(self) -> float:
        """The most that is added to a standardised sample."""
        return max(self.grid) ** 2 / 12 + self.blur**2

    def record(self) -> bytes:
        return json.dumps([self.scaling.centre, self.scaling.scale, self.grid, self.blur]).encode()

    @classmethod
    def restore(cls, samples: NDArray[Any], record: bytes) -> "Source":
        centre, scale, grid, *blur = json.loads(record)
        return cls(samples, Scaling(tuple(centre), tuple(scale)), tuple(grid), *blur)

    def pairs(self, positions: Positions, random: RandomBytes) -> Pairs:
        values = self.scaling.at(positions, self.samples[positions].astype(np.float64))
        values += np.take(self.grid, positions % 2) * dither(len(positions), random)
        if self.blur:
            values += self.blur * gaussian_noise(len(positions), random)
        return Pairs(positions, values.astype(np.float32))

    def values(self, window: Window, random: RandomBytes) -> Floats:
        values = self.scaling.span(self.samples, window.start, window.stop)
        if any(self.grid):
            noise = dither(len(values), random)
            noise[0::2] *= self.grid[0]
            noise[1::2] *= self.grid[1]
            values += noise
        if self.blur:
            values += np.float32(self.blur) * gaussian_noise(len(values), random)
        return values
