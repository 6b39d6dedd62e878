"""Cut a batch into stretches over which the estimation pairs show one steady channel."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.noise import Noise
from bob_service.channel.regression import MIN_VARIANCE, TERMS, Observations, correlation, solve, unexplained
from common.kernels.arrays import Doubles
from common.kernels.jit import kernel

SIGNIFICANT = 33.0  # chi-squared with 4 degrees: one chance in a million
_CUT_COST = 26.0  # nats of likelihood that a cut must gain
_MIN_PAIRS = 32
_FEW_PAIRS = 150
_MAX_CELLS = 192
_SPIKE = 8.0  # deviations of a sample
_OUTLIER = 4.5  # deviations of a residual


@dataclass(frozen=True)
class Stretch:
    start: int
    stop: int
    pairs: int
    moments: Doubles
    gains: Doubles
    noise: Noise
    snr: float
    evidence: float

    @property
    def information(self) -> float:
        """log2(1 + snr) / 2, in bits a sample."""
        return math.log2(1 + self.snr) / 2

    @property
    def is_correlated(self) -> bool:
        return self.evidence > SIGNIFICANT


def without_spikes(seen: Observations) -> np.ndarray:
    return np.abs(seen.table).max(axis=1) < _SPIKE  # type: ignore[no-any-return]


def find_stretches(seen: Observations, samples: int) -> list[Stretch]:
    """Outliers would each earn a stretch of their own, so they are set aside and the cuts are made again."""
    usual = calm = without_spikes(seen)
    if calm.sum() < 2 * _MIN_PAIRS:
        usual = calm = np.ones(len(seen), bool)
    cut_cost = _CUT_COST
    for _ in range(4):
        edges = _edges(seen[usual], samples, cut_cost)
        ranges = [slice(*np.searchsorted(seen.positions, pair)) for pair in pairwise(edges)]
        fits = [_robust_fit(seen[part], calm[part]) for part in ranges]
        # A short stretch that set its own yardstick could trim its way into looking different.
        typical = np.median(np.concatenate([np.full(len(distance), scale) for distance, scale in fits]))
        misses = np.concatenate([far / max(scale, typical * (len(far) < _FEW_PAIRS)) for far, scale in fits])
        before, usual = usual, calm & (misses < _OUTLIER)
        if np.array_equal(before, usual):
            break
        # Under heavy tails the variance wanders further by chance.
        kurtosis = np.mean(misses[usual] ** 4) / (np.mean(misses[usual] ** 2) ** 2 + 1e-30)
        cut_cost = _CUT_COST * max((kurtosis - 1) / 2, 1)
    parts = zip(pairwise(edges), ranges, strict=True)
    return [_stretch(start, stop, seen[part], usual[part]) for (start, stop), part in parts]


def _robust_fit(seen: Observations, calm: np.ndarray) -> tuple[Doubles, float]:
    """How far each pair is from the fit, and the deviation that the median of that implies."""
    usual = calm
    for _ in range(2):
        distance = np.abs(seen.residuals(solve(seen[usual].moments())))
        scale = 1.4826 * float(np.median(distance)) + 1e-5
        usual = calm & (distance < _OUTLIER * scale)
    return distance, scale


def _stretch(start: int, stop: int, seen: Observations, usual: np.ndarray) -> Stretch:
    moments = seen[usual].moments()
    gains = solve(moments)
    # The fit flatters its own pairs, and errs by as much again on the others.
    unseen = 1 + 2 * TERMS / max(len(seen) - 2 * TERMS, 1)
    noise = Noise.of_residuals(seen.residuals(gains) * unseen, floor=1e-4)
    return Stretch(start, stop, len(seen), moments, gains, noise, *correlation(moments))


def _edges(seen: Observations, samples: int, cut_cost: float) -> list[int]:
    cuts = _best_partition(seen, cut_cost)
    for k in range(1, len(cuts) - 1):
        cuts[k] = _sharpened(seen, *cuts[k - 1 : k + 2])
    return [0, *(int(seen.positions[cut - 1 : cut + 1].sum() + 1) // 2 for cut in cuts[1:-1]), samples]


def _best_partition(seen: Observations, cut_cost: float) -> list[int]:
    """The likeliest cuts on a coarse grid, by dynamic programming; as indices of pairs.

    They minimise the sum over stretches of (n / 2) ln(unexplained / (n - 6)) + cut_cost, in nats, for n pairs in each.
    """
    cells = max(min(len(seen) // _MIN_PAIRS, _MAX_CELLS), 1)
    grid = np.arange(cells + 1) * len(seen) // cells
    previous = _best_starts(seen.moments_before(grid), grid, float(cut_cost))
    ends = [cells]
    while ends[-1]:
        ends.append(int(previous[ends[-1]]))
    return [int(grid[end]) for end in reversed(ends)]


@kernel
def _best_starts(running: Doubles, grid: NDArray[np.int64], cut_cost: float) -> NDArray[np.int64]:
    """For each point of the grid, where the last stretch starts in the best partition that ends there."""
    best, previous = np.zeros(len(grid)), np.zeros(len(grid), np.int64)
    for end in range(1, len(grid)):
        best[end] = np.inf
        for start in range(end):
            count = grid[end] - grid[start]
            variance = unexplained(running[end] - running[start]) / max(count - 2 * TERMS, 1)
            cost = best[start] + count * math.log(variance + MIN_VARIANCE) / 2 + cut_cost
            if cost < best[end]:
                best[end], previous[end] = cost, start
    return previous


def _sharpened(seen: Observations, low: int, cut: int, high: int) -> int:
    """Move a cut to the pair at which the channel on its right becomes the likelier one.

    It minimises the sum of min(r^2 / v, 40) + ln v, where each pair has the residual r and the variance v of its side.
    """
    both, surprise = seen[low:high], []
    for side in (seen[low:cut], seen[cut:high]):
        gains = solve(side.moments())
        variance = float(np.mean(side.residuals(gains) ** 2)) + MIN_VARIANCE
        surprise.append(np.minimum(both.residuals(gains) ** 2 / variance, 40) + math.log(variance))
    margin = _MIN_PAIRS // 2
    balance = np.cumsum(surprise[0] - surprise[1])[margin - 1 : len(both) - margin]
    return low + margin + int(np.argmin(balance)) if len(balance) else cut
