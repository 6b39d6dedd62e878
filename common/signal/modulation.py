"""How far the transmitter's samples are from Gaussian modulation, judged by their distribution."""

import math
from collections.abc import Sequence

import numpy as np

from common.kernels.arrays import Doubles
from common.kernels.cores import side_by_side
from common.signal.conditioning import Scaling
from common.signal.entropy import excess_entropy
from common.signal.framed import Chunk, Framed
from common.signal.shape import Shape, standardised

_PROBE = 1 << 18  # symbols
_PERIOD, _BINS = 8, 512  # the histogram wraps after so many deviations
_FINEST_STEP = 0.1  # deviations: a finer grid, such as a DAC's of 7 bits or more, is not looked for
_BLUR = 0.7  # bins of Gaussian noise, so that such a grid cannot beat with the bins
_PEAK = 40.0  # times the mean power by chance, which reaches that once in 10^13 batches
_SMOOTH = 0.01  # what a departure that the moments see and charge may add to the characteristic function
DEGREES, SIGNIFICANT = 5, 30.0  # of a chi-squared, and what it reaches once in 10^5 times
_CHANCE_ERROR = math.sqrt(10)  # the deviation of that chi-squared
_COARSEST_STEP = 1.0  # deviations of the vacuum, which blurs a finer grid for the eavesdropper too


def departure_of(framed: Framed, shapes: Sequence[Shape], va: float) -> float:
    """The chi-squared divergence of a symbol from a round Gaussian, as four moments show it; 1 for a gross one.

    sum over I and Q of (skew^2 / 6 + kurtosis^2 / 24), plus ln(deviation_I / deviation_Q)^2. The kurtosis is the excess
    one, and a lone quadrature counts twice. It is 0 where chance explains it.
    """
    present = [shape for shape in shapes if shape.count]
    if not all(shape.deviation for shape in present) or _is_coarse(present, va) or has_structure(framed, shapes):
        return 1.0
    terms = _terms(present)
    if sum(term * count for term, count in terms) < SIGNIFICANT:
        return 0.0
    return min(sum(term for term, _ in terms) * 2 / len(present), 1.0)


def departure_score(shapes: Sequence[Shape]) -> float:
    """A departure that chance could explain, in standard errors of its chi-squared. `departure_of` has any other."""
    present = [shape for shape in shapes if shape.count]
    if not all(shape.deviation for shape in present):
        return 0.0
    return chi_squared_score(sum(term * count for term, count in _terms(present)), 3 * len(present) - 1)


def chi_squared_score(chi_squared: float, degrees: int) -> float:
    return (chi_squared - degrees) / _CHANCE_ERROR if chi_squared < SIGNIFICANT else 0.0


def departure_error(samples: int) -> float:
    """The departure for which one standard error of that score stands."""
    return 2 * _CHANCE_ERROR / samples


def _terms(present: Sequence[Shape]) -> list[tuple[float, int]]:
    """Each with the samples that it rests on."""
    terms = [(shape.skew**2 / 6 + shape.kurtosis**2 / 24, shape.count) for shape in present]
    if len(present) == 2:
        imbalance = math.log(present[0].deviation / present[1].deviation)
        terms.append((imbalance**2, round(2 / (1 / present[0].count + 1 / present[1].count))))
    return terms


def dependence_bits(framed: Framed, scaling: Scaling) -> float:
    """Bits a sample that the modulation lacks because it is correlated in time, or its power drifts."""

    def bits_in(frame: tuple[int, int]) -> float:
        window = framed.undisclosed.window(*frame)
        span = scaling.span(framed.samples, window.start, window.stop)
        return excess_entropy(span, window, window.take(span)) * window.count

    return sum(side_by_side(bits_in, framed.spans)) / framed.total


def _is_coarse(shapes: Sequence[Shape], va: float) -> bool:
    """Under a strong modulation, even a fine grid is wide beside the vacuum.

    Whether (step / deviation) sqrt(Va) > 1, which is the step in deviations of the vacuum.
    """
    return any(shape.step / shape.deviation * math.sqrt(va) > _COARSEST_STEP for shape in shapes)


def has_structure(framed: Framed, shapes: Sequence[Shape]) -> bool:
    """Whether the characteristic function in the plane of I and Q is not a Gaussian's, at any frequency that matters.

    A constellation shows there under any phase, fixed or turning, and under any jitter that is small beside its step.

    The test is |mean(exp(i k.x)) - exp(-|k|^2 / 2)| > 0.01 + sqrt(40 / n) for n standardised symbols x, at some
    |k| < 2 pi / 0.1.
    """
    symbols = _standardised_symbols(framed, shapes) * (_BINS / _PERIOD)
    symbols += _BLUR * np.random.default_rng(0).standard_normal(symbols.shape)
    cells = np.rint(symbols % _BINS).astype(np.int64) % _BINS
    counts = np.bincount(cells[:, 0] * _BINS + cells[:, 1], minlength=_BINS**2).reshape(_BINS, _BINS)
    rows, columns = (2 * math.pi * of(_BINS, _PERIOD / _BINS) for of in (np.fft.fftfreq, np.fft.rfftfreq))
    squared = rows[:, None] ** 2 + columns**2
    gap = np.abs(np.fft.rfft2(counts) / len(cells) - np.exp(-squared / 2))
    return bool(gap[squared < (2 * math.pi / _FINEST_STEP) ** 2].max() > _SMOOTH + math.sqrt(_PEAK / len(cells)))


def _standardised_symbols(framed: Framed, shapes: Sequence[Shape]) -> Doubles:
    """One row for each. Under homodyne detection, any two samples make a row."""
    stride = framed.total // (2 * _PROBE) | 1

    def symbols_in(chunk: Chunk) -> Doubles:
        values = standardised(chunk, shapes)
        return values[: len(values) // 2 * 2].reshape(-1, 2)[::stride].copy()

    return np.concatenate(framed.each_chunk(symbols_in))
