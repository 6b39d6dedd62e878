"""Find exact copies and echoes within a batch, as from a buffer that was played or read again."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.jit import kernel
from common.model.selection import Selection

Hashes = NDArray[np.uint64]

_CHUNK = 1 << 18
_PROBE = 1 << 16
_RUN_BITS = 96  # of entropy in a run, so that none comes twice by chance
_SHORTEST, _LONGEST = 8, 4096
_SPACING_BITS, _MOST_ANCHORS_BITS = 5, 22
_MULTIPLIER = 0x9E3779B97F4A7C15
_ECHO_PROBE = 1 << 22
_NEAR_LAGS = 32  # each frame's own estimate covers these
_SIGNIFICANT = 7.5  # standard errors, for the largest of millions of lags


def repeated_share(samples: NDArray[Any], usable: Selection, frames: list[tuple[int, int]]) -> float:
    """The share of the runs in these frames that come again among the usable samples, in a frame or not.

    A run is looked at if its hash starts with zeros, so that both copies are, whatever the lag.
    """
    run = _run_length(samples, usable)
    limit = np.uint64(2**64 >> max(_SPACING_BITS, usable.total.bit_length() - _MOST_ANCHORS_BITS))
    leaving = np.uint64(pow(_MULTIPLIER, run, 2**64))
    edges = np.ravel([(usable.rank(start), usable.rank(stop)) for start, stop in sorted(frames)])
    values, rank, found, in_frames = np.zeros(0), 0, [], []
    for start in range(0, len(samples), _CHUNK):
        stop = min(start + _CHUNK, len(samples))
        fresh = np.asarray(samples[start:stop], np.float64)[usable.flags(start, stop)]
        values, rank = np.concatenate([values[1 - run :], fresh + 0.0]), rank + len(fresh)  # -0 becomes 0
        hashes, ends = _anchors(values.view(np.uint64), run, leaving, limit)
        found.append(hashes)
        in_frames.append(hashes[np.searchsorted(edges, ends + rank - len(values), side="right") % 2 == 1])
    ordered, own = np.sort(np.concatenate(found)), np.concatenate(in_frames)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return float(np.isin(own, repeated).mean()) if len(repeated) and len(own) else 0.0


def echo_bits_per_sample(samples: NDArray[Any], usable: Selection) -> float:
    """The entropy lost to the strongest correlation at a long lag, as when a waveform generator loops.

    -log2(1 - rho^2) / 2 bits a sample, where rho = sin(pi r / 2) and r is the correlation of the samples' signs.
    """
    from scipy import fft  # slow to load

    start = int(usable.positions(np.zeros(1, np.int64))[0])
    stop = min(len(samples) - start, _ECHO_PROBE)
    values, present = np.asarray(samples[start : start + stop], np.float64), usable.flags(start, start + stop)
    probe = np.zeros(stop, np.float32)
    for parity in (slice(0, None, 2), slice(1, None, 2)):  # signs alone, which spikes cannot sway
        if len(half := values[parity][present[parity]]):
            above = half > np.median(half[: _CHUNK // 4])
            probe[parity][present[parity]] = above - above.mean()
    products = fft.irfft(np.abs(fft.rfft(probe, 2 * fft.next_fast_len(stop, real=True))) ** 2)[: stop - stop // 8]
    lag = _NEAR_LAGS + 1 + int(np.abs(products[_NEAR_LAGS + 1 :]).argmax())
    if not abs(products[lag]) > _SIGNIFICANT * products[0] / math.sqrt(present.sum()):
        return 0.0
    of_signs = min(abs(float(products[lag] / products[0])) * stop / (stop - lag), 0.999)
    return -math.log2(math.cos(math.pi / 2 * of_signs))  # a Gaussian pair's correlation is the sine of that angle


def _run_length(samples: NDArray[Any], usable: Selection) -> int:
    """From the collision entropy of a sample, which a coarse ADC makes small.

    96 / H2 samples, within 8 to 4096, where H2 = -log2(sum p^2) over the frequencies p of the values.
    """
    positions = usable.positions(np.arange(0, usable.total, usable.total // _PROBE | 1))
    counts = np.unique(samples[positions], return_counts=True)[1]
    bits = -math.log2(float(counts @ counts) / len(positions) ** 2)
    return max(math.ceil(_RUN_BITS / max(bits, _RUN_BITS / _LONGEST)), _SHORTEST)


@kernel
def _anchors(words: Hashes, run: int, leaving: np.uint64, limit: np.uint64) -> tuple[Hashes, NDArray[np.int64]]:
    """The rolling hashes below `limit`, and where their runs end. A run that is mostly constant does not count."""
    hashes, ends = np.empty(len(words), np.uint64), np.empty(len(words), np.int64)
    multiplier, half = np.uint64(_MULTIPLIER), np.uint64(32)
    mixed = (words ^ words >> half) * multiplier  # a float's low bits may all be zero
    mixed = (mixed ^ mixed >> half) * multiplier
    mixed ^= mixed >> half
    rolling, count, changes = np.uint64(0), 0, 0
    for k in range(len(words)):
        rolling = rolling * multiplier + mixed[k]
        changes += k >= 2 and words[k] != words[k - 2]
        if k >= run:
            rolling -= mixed[k - run] * leaving
            changes -= words[k - run + 2] != words[k - run]
        if rolling < limit and k >= run - 1 and 5 * changes > run:
            hashes[count], ends[count] = rolling, k
            count += 1
    return hashes[:count].copy(), ends[:count].copy()
