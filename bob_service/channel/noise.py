"""The noise between Alice's sample and Bob's prediction of it, as seen through the levels that he knows.

With the lowest l levels known, Bob sees the noise modulo 2^l cells. Its density is a Gaussian, plus wider
ones for heavy tails and a flat share for spikes, all wrapped round that period.
"""

import math
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from common.kernels.jit import float_kernel

Masses = NDArray[np.float64]

_WIDTHS = np.array([1.0, 1.5, 2.3, 3.6, 6.0, 11.0, math.inf])
_GAUSSIAN = (1.0,) + (0.0,) * (len(_WIDTHS) - 1)
_SURPRISE = 4.0  # nats by which the data must favour a deviation far from the prior one
_VAGUE = 0.5
_MOST_DRIFT = 0.15
_SHAPE_EVIDENCE = 6.0  # nats
_FLOOR = 1e-9  # of a flat density, so that nothing is impossible


@dataclass(frozen=True)
class Noise:
    """`pairs` is the histogram of the estimation pairs' residuals over `pairs_period`: the only view of the tails."""

    deviation: float  # of the narrowest part
    uncertainty: float  # of its logarithm
    weights: tuple[float, ...] = _GAUSSIAN
    pairs: tuple[int, ...] = (0,)
    pairs_period: float = 1.0

    @property
    def spread(self) -> float:
        """The deviation of the Gaussian that has the same entropy, spikes apart.

        exp(h) / sqrt(2 pi e), for the mixture's differential entropy h in nats. The unit is that of `deviation`.
        """
        if self.is_nearly_gaussian:
            return self.deviation
        weights = np.array([*self.weights[:-1], 0]) / sum(self.weights[:-1])
        masses = _mixture(1 / 64, weights, 256)
        return self.deviation * math.exp(-masses @ np.log(masses)) / 4 / math.sqrt(2 * math.pi * math.e)

    @property
    def is_nearly_gaussian(self) -> bool:
        return self.weights[0] > 0.97

    def rescaled(self, factor: float, variance: float = 0.0) -> "Noise":
        """In units `factor` times smaller, after `variance` has been added.

        The deviation becomes factor sqrt(deviation^2 + variance).
        """
        deviation = math.sqrt(max(self.deviation**2 + variance, 1e-12)) * factor
        return replace(self, deviation=deviation, pairs_period=self.pairs_period * deviation / self.deviation)

    def masses(self, period: float, bins: int) -> Masses:
        """The probability of each of `bins` equal parts of one period, from 0 up."""
        return _mixture(self.deviation / period, np.array(self.weights), bins)

    def refitted(self, counts: NDArray[np.int64], period: float, free_shape: bool) -> "Noise":
        """Update from a histogram of the wrapped noise. The shape changes only on clear evidence."""
        seen, start, weights = counts.astype(np.float64), self.deviation / period, np.array(self.weights)
        near = _fit_deviation(seen, start, self.uncertainty, weights)
        far = _fit_deviation(seen, start, _VAGUE, weights)
        deviation, uncertainty, _ = far if far[2] > near[2] + _SURPRISE else near
        if not free_shape and abs(math.log(deviation / start)) > _MOST_DRIFT:
            return self  # the pairs would have shown so much drift: it is the shape that is different
        fitted = replace(self, deviation=deviation * period, uncertainty=uncertainty)
        if free_shape and _misfit(seen, fitted.masses(period, len(seen))) > _SHAPE_EVIDENCE:
            return fitted._reshaped([(seen, period), (np.array(self.pairs, float), self.pairs_period)])
        return fitted

    def _reshaped(self, views: list[tuple[Masses, float]]) -> "Noise":
        """Search the deviation on ever finer grids, with the best weights for each. A view is counts and period."""
        seen = np.concatenate([counts for counts, _ in views])

        def parts(deviation: float) -> NDArray[np.float64]:
            alone = np.eye(len(_WIDTHS))
            return np.hstack([[_mixture(deviation / p, one, len(counts)) for one in alone] for counts, p in views])

        def fitted(deviation: float) -> tuple[float, float, Masses]:
            masses = parts(deviation)
            weights = fit_weights(seen, masses)
            weights /= weights.sum()
            # A mixture could always be made of narrower parts; the widest core that fits is the best guess.
            return float(seen @ np.log(weights @ masses)) + 10 * math.log(deviation), deviation, weights

        def refined(fit: tuple[float, float, Masses], steps: tuple[float, ...]) -> tuple[float, float, Masses]:
            for step in steps:
                fit = max(fit, *(fitted(fit[1] * math.exp(shift)) for shift in (-step, step)), key=itemgetter(0))
            return fit

        best = max((fitted(self.spread * math.exp(-0.2 * k)) for k in range(7)), key=itemgetter(0))
        best = refined(best, (0.1, 0.05, 0.025, 0.012, 0.006, 0.003))
        if (main := int(np.argmax(best[2][:-1]))) and best[2][:main].sum() < 0.1:
            best = max(best, refined(fitted(best[1] * _WIDTHS[main]), (0.01, 0.005, 0.002)), key=itemgetter(0))
        before = float(seen @ np.log(np.array(self.weights) @ parts(self.deviation))) + 10 * math.log(self.deviation)
        if best[0] < before + _SHAPE_EVIDENCE:
            return self
        return replace(self, deviation=best[1], uncertainty=2 * self.uncertainty, weights=tuple(best[2].tolist()))

    @classmethod
    def of_residuals(cls, residuals: NDArray[np.float64], floor: float) -> "Noise":
        rough = max(1.4826 * float(np.median(np.abs(residuals))), floor)
        period, bins = 32 * rough, 128
        counts = np.bincount((residuals / period % 1 * bins).astype(np.int64) % bins, minlength=bins)
        fitted = cls(rough, _VAGUE).refitted(counts, period, free_shape=True)
        return replace(fitted, pairs=tuple(counts.tolist()), pairs_period=period)


def _misfit(seen: Masses, masses: Masses) -> float:
    """Nats by which the histogram, folded about 0 into a few parts, fits worse than chance would have it.

    sum_b n_b ln(n_b / e_b) for the found counts n and the expected e, less 1/2 for each part with e_b > 1.
    """
    half, parts = len(seen) // 2, 16
    found, expected = (
        (side[:half] + side[: half - 1 : -1]).reshape(parts, -1).sum(axis=1) for side in (seen, masses * seen.sum())
    )
    return float((found * np.log(np.maximum(found, 1e-9) / expected)).sum() - (expected > 1).sum() / 2)


def _fit_deviation(seen: Masses, start: float, prior: float, weights: Masses) -> tuple[float, float, float]:
    """The likeliest deviation, the uncertainty of its logarithm, and the log-posterior: by Fisher scoring.

    It maximises sum_b seen_b ln p_b(t) - t^2 / (2 prior^2) for deviation = start exp(t), in periods. p is `_mixture`.
    The uncertainty is J^(-1/2), where J = n sum_b p_b (d ln p_b / dt)^2 + 1 / prior^2 and n = sum(seen).
    """
    shift, precision, total = 0.0, prior**-2, seen.sum()
    for _ in range(12):
        masses = _mixture(start * math.exp(shift), weights, len(seen))
        slope = np.log(_mixture(start * math.exp(shift + 1e-3), weights, len(seen)) / masses) / 1e-3
        precision = total * float(masses @ slope**2) + prior**-2
        step = (float((seen - total * masses) @ slope) - shift / prior**2) / precision
        if step**2 * precision < 0.01:
            break
        shift += min(max(step, -0.15), 0.15)
    likelihood = float(seen @ np.log(_mixture(start * math.exp(shift), weights, len(seen))))
    return start * math.exp(shift), precision**-0.5, likelihood - (shift / prior) ** 2 / 2


@float_kernel
def fit_weights(seen: Masses, parts: NDArray[np.float64]) -> Masses:
    """The likeliest weights, by Newton steps on one at a time. Their sum is free, and comes out as 1.

    They maximise sum_b seen_b ln(sum_k w_k parts[k, b]) - sum(seen) sum(w). `parts` has the shape (weights, bins).
    """
    weights, mass, total = np.zeros(len(parts)), np.zeros(len(seen)), 0.0
    for b in range(len(seen)):
        total += seen[b]
    for k in range(len(parts)):
        weights[k] = 0.1**k + 1e-4
        for b in range(len(seen)):
            mass[b] += weights[k] * parts[k, b]
    for _ in range(150):
        for k in range(len(parts)):
            slope, curvature = -total, 1e-30
            for b in range(len(seen)):
                share = parts[k, b] / mass[b]
                slope, curvature = slope + seen[b] * share, curvature + seen[b] * share * share
            step = max(1.5 * slope / curvature, -0.7 * weights[k])  # overshooting speeds up such sweeps
            weights[k] += step
            for b in range(len(seen)):
                mass[b] = max(mass[b] + step * parts[k, b], 1e-18)
    return weights


@float_kernel
def _mixture(deviation: float, weights: Masses, bins: int) -> Masses:
    """The wrapped density over a period of 1.

    p(x) = sum_k w_k sum_j N(x + j; 0, (deviation _WIDTHS[k])^2) over all integers j. The last part is flat, as is any
    that is wider than 0.8. The result is the mass of each bin, of shape (bins,).
    """
    masses = np.full(bins, _FLOOR / bins)
    for k in range(len(weights)):
        if weights[k] < 1e-9:
            continue
        if k == len(weights) - 1 or deviation * _WIDTHS[k] > 0.8:
            for b in range(bins):
                masses[b] += weights[k] / bins
            continue
        width, beyond = deviation * _WIDTHS[k] * bins * math.sqrt(2), 0.5
        for edge in range(1, int(5 * width) + 2):
            mass = beyond - 0.5 * math.erfc(edge / width)
            beyond -= mass
            masses[(edge - 1) % bins] += weights[k] * mass
            masses[bins - 1 - (edge - 1) % bins] += weights[k] * mass
    return masses
