"""Find an echo within a batch: a correlation at one long lag, as when a waveform generator loops."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Flags, Floats
from common.model.selection import Selection

_PROBE, _MEDIAN_PROBE = 1 << 22, 1 << 16
_NEAR_LAGS = 32  # each frame's own estimate covers these
_SIGNIFICANT = 7.5  # standard errors, for the largest of millions of lags
_WORTH_A_LOOK, _MOST_LOOKS = 4.7, 8
_FEWEST_ABOVE = 0.25
_ROWS, _RUN = 256, 64


def echo_bits_per_sample(samples: NDArray[Any], usable: Selection) -> float:
    """The entropy lost to the strongest correlation at a long lag.

    -log2(1 - rho^2) / 2 bits a sample, where rho = sin(pi r / 2) and r is the correlation of the samples' signs.
    """
    start = int(usable.positions(np.zeros(1, np.int64))[0])
    size = min(len(samples) - start, _PROBE)
    signs = _centred_signs(np.asarray(samples[start : start + size]), usable.flags(start, start + size))
    wrapped = np.abs(cyclic_correlation(signs))
    power = float(wrapped[0])
    error = power / math.sqrt(usable.count(start, start + size))
    # A cyclic lag is the sum of two plain ones, which are then taken apart.
    high = np.flatnonzero(wrapped[: len(signs) // 2 + 1] > _WORTH_A_LOOK * error)
    high = high[high > _NEAR_LAGS]
    highest = high[np.argsort(wrapped[high])[-_MOST_LOOKS:]].tolist()
    lags = (lag for each in highest for lag in (each, len(signs) - each) if lag < size - size // 8)
    product, lag = max(((abs(float(signs[lag:] @ signs[:-lag])), lag) for lag in lags), default=(0.0, 0))
    if not product > _SIGNIFICANT * error:
        return 0.0
    of_signs = min(product / power * size / (size - lag), 0.999)
    return -math.log2(math.cos(math.pi / 2 * of_signs))  # a Gaussian pair's correlation is the sine of that angle


def _centred_signs(values: NDArray[Any], present: Flags) -> Floats:
    """Signs alone, which spikes cannot sway; with zeros in the gaps, and up to a power of two."""
    signs = np.zeros(max(1 << (len(values) - 1).bit_length(), _ROWS * _RUN), np.float32)
    for parity in (0, 1):
        half, flags = values[parity::2], present[parity::2].copy()
        if count := int(np.count_nonzero(flags)):
            probe = half[np.flatnonzero(flags)[:_MEDIAN_PROBE]].astype(np.float64)
            middle = np.median(probe)
            # With only two values, the median may be the upper one.
            above = flags & (half > middle if np.mean(probe > middle) > _FEWEST_ABOVE else half >= middle)
            signs[parity : len(values) : 2] = above - np.float32(np.count_nonzero(above) / count) * flags
    return signs


def cyclic_correlation(values: Floats) -> Floats:
    """out[lag] = sum_k values[k] values[(k + lag) mod n], for a power of two n of at least 2^14.

    The transform is taken down the columns of a table and then along its rows, which is five times as quick as in one
    piece. With any norm but "ortho", NumPy works in double precision.
    """
    spectrum = np.fft.rfft(values.reshape(_ROWS, -1), axis=0, norm="ortho")
    rows, runs = np.arange(len(spectrum))[:, None, None], spectrum.reshape(len(spectrum), -1, _RUN)
    columns = np.arange(0, spectrum.shape[1], _RUN)[:, None], np.arange(_RUN)
    coarse, fine = (np.exp(-2j * np.pi / len(values) * rows * each).astype(np.complex64) for each in columns)
    runs *= coarse
    runs *= fine
    np.fft.fft(spectrum, norm="ortho", out=spectrum)
    spectrum *= spectrum.conj()
    np.fft.ifft(spectrum, norm="ortho", out=spectrum)
    runs *= coarse.conj() * math.sqrt(len(values))
    runs *= fine.conj()
    return np.asarray(np.fft.irfft(spectrum, axis=0, norm="ortho").ravel(), np.float32)
