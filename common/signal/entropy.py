"""The entropy of a frame's symbols, and how much of it is not there because samples depend on each other."""

import math

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles, Floats
from common.kernels.bits import WORD, Words
from common.kernels.jit import float_kernel, inline, kernel
from common.model.selection import Window
from common.signal.spectrum import spectral_gain

_LAGS = 32
_BLOCK = 256
_CHUNK = 2048
_CLIP = 4.0  # deviations: a spike is not a change of power
_SIGNIFICANT = 5.0  # standard errors
_STRIKING = 10.0  # the same, for one block among many
_POOLS = 1, 8, 64  # chunks that share a predictor, beside the whole frame
_FEWEST_PRODUCTS = 16


@kernel
def histogram(values: NDArray[np.int16], lowest: int, size: int) -> NDArray[np.int64]:
    counts, others = np.zeros(size, np.int64), np.zeros(size, np.int64)  # two tallies do not wait for each other
    for k in range(len(values) // 4):
        counts[np.uint64(values[4 * k] - lowest)] += 1
        others[np.uint64(values[4 * k + 1] - lowest)] += 1
        counts[np.uint64(values[4 * k + 2] - lowest)] += 1
        others[np.uint64(values[4 * k + 3] - lowest)] += 1
    for value in values[len(values) // 4 * 4 :]:
        counts[np.uint64(value - lowest)] += 1
    return counts + others


def entropy_bits(counts: NDArray[np.int64]) -> int:
    """From the symbols' own frequencies, which errs low.

    sum_s n_s log2(n / n_s), rounded down, in bits for all n = sum_s n_s symbols together.
    """
    seen = counts[counts > 0].astype(np.float64)
    return int((seen * np.log2(seen.sum() / seen)).sum())


def excess_entropy(span: Floats, window: Window, kept: Floats, limit: int | None = None) -> float:
    """Bits a sample that linear dependence and slow changes of power take; 0 unless clearly more.

    `span` is the frame with all its samples in place, so that I stays I. With a `limit`, dependence is judged on about
    that many of them, spread evenly.

    (max(prediction gain, spectral gain) + power gain) / ln 2, with each gain in nats a sample.
    """
    blocks = kept[: len(kept) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    # A predictor follows a correlation that comes and goes, and the spectrum one that reaches far.
    linear = max(_prediction_gain(span, window.usable, limit), spectral_gain(span, window.usable, _CLIP, limit))
    return (linear + _power_gain(blocks)) / math.log(2)


def _prediction_gain(values: Floats, usable: Words, limit: int | None) -> float:
    """Pooling dilutes a local correlation, and short blocks miss a faint one, so the best of several lengths counts."""
    starts = np.arange(0, len(values), _CHUNK * max(len(values) // (limit or len(values)), 1))
    products, counts = _lagged_products(values, usable, starts, np.tile(np.array([1, -1], np.float32), _CHUNK // 2))
    pools = [np.arange(0, len(starts), size) for size in _POOLS if size < len(starts) and limit is None]
    nats = max(
        _predictable_nats(np.add.reduceat(products, firsts), np.add.reduceat(counts, firsts))
        for firsts in [*pools, np.zeros(1, np.int64)]
    )
    gain = nats / max(float(counts[:, :, 0].sum()), 1)
    return gain if gain > 1e-6 else 0.0


def _predictable_nats(products: Doubles, counts: Doubles) -> float:
    """Summed over blocks, in each of which I and Q get their own predictor. Axes: block, parity, lag.

    A block of n samples with the correlations r gives sum (n/2) r^2 / 2 nats over parities and lags, to first order
    and without gaps. Chance gives 1/2 for each term, which is taken off.
    """
    later = (np.arange(2)[:, None] + np.arange(_LAGS + 1)) % 2
    power, present = products[:, :, 0] + 1e-9, counts[:, :, 0]
    counted = (counts >= _FEWEST_PRODUCTS) & (np.arange(_LAGS + 1) > 0)
    correlations = products / np.sqrt(power[:, :, None] * power[:, later])  # as if the gaps held zeros
    squares = correlations**2 * counted
    # To first order, each correlation gives half its square for every product behind it.
    nats = (squares * present[:, :, None] * present[:, later] / np.maximum(counts, 1)).sum(axis=(1, 2)) / 2
    chance = counted.sum(axis=(1, 2)) / 2
    striking = nats > chance + _STRIKING * np.sqrt(chance)
    nats[striking] *= _beyond_first_order(correlations[striking])
    excess = nats - chance
    return float(excess.sum() if excess.sum() > _SIGNIFICANT * math.sqrt(chance.sum()) else excess[striking].sum())


def _beyond_first_order(correlations: Doubles) -> Doubles:
    """For each block, what the best predictors gain, over what the squares of the correlations suggest.

    sum_parity ln (R^-1)_00 / sum_(parity, lag > 0) r^2, where R is the correlation matrix of a sample and the 32 before
    it, so that 1 / (R^-1)_00 is the prediction's error. From the shape (blocks, 2, 33) to (blocks,).
    """
    back = np.arange(_LAGS + 1)
    parities = (np.arange(2)[:, None, None] + np.maximum.outer(back, back)) % 2
    matrices = correlations[:, parities, np.abs(np.subtract.outer(back, back))] + 1e-4 * np.eye(_LAGS + 1)
    predictable = np.linalg.solve(matrices, np.eye(_LAGS + 1)[:, :1])[:, :, 0, 0] * matrices[:, :, 0, 0]
    exact = np.log(np.where(predictable > 0.99, np.maximum(predictable, 1), 1e4)).sum(axis=1)
    return np.asarray(exact / (correlations[:, :, 1:] ** 2).sum(axis=(1, 2)), np.float64)


def _power_gain(blocks: Floats) -> float:
    """Nats a sample that knowing each block's power P would save; 0 unless clearly more.

    (ln mean(P) - mean(ln P)) / 2 - (E[x^4] / E[x^2]^2 - 1) / (4 L) for `blocks` of shape (count, L). The second term
    is what chance gives.
    """
    power, fourth = _block_moments(blocks)
    power += 1e-9
    chance = max(fourth / power.mean() ** 2 - 1, 0) / (4 * _BLOCK)
    gain = float(math.log(power.mean()) - np.log(power).mean()) / 2 - chance
    return gain if gain > (_SIGNIFICANT * math.sqrt(2 / len(blocks)) + 0.02) * chance + 1e-6 else 0.0


@float_kernel
def _lagged_products(
    values: Floats, usable: Words, starts: NDArray[np.int64], alternating: Floats
) -> tuple[Doubles, Doubles]:
    """Sums of values[i] values[i + lag] over usable samples, and their numbers: by chunk, parity of i and lag."""
    products, counts = np.zeros((len(starts), 2, _LAGS + 1)), np.zeros((len(starts), 2, _LAGS + 1))
    early, mean, present = np.empty(_CHUNK, np.float32), 0.0, 0.0
    for c in range(len(starts)):
        words = usable[starts[c] // WORD : (starts[c] + _CHUNK) // WORD]
        _count_products(words, counts[c])
        _load(values[starts[c] :], words, np.float32(0), early)
        total = np.float32(0)
        for k in range(_CHUNK):
            total += early[k]
        mean += float(total)
        present += counts[c, 0, 0] + counts[c, 1, 0]
    mean /= max(present, 1)
    for c in range(len(starts)):
        _load(values[starts[c] :], usable[starts[c] // WORD : (starts[c] + _CHUNK) // WORD], np.float32(mean), early)
        for lag in range(_LAGS + 1):
            late = early[lag:]
            total = difference = np.float32(0)
            for k in range(len(late)):
                total += early[k] * late[k]
                difference += early[k] * late[k] * alternating[k]
            if counts[c, 0, lag]:
                products[c, 0, lag] = (total + difference) / 2
            if counts[c, 1, lag]:
                products[c, 1, lag] = (total - difference) / 2
    return products, counts


@inline
def _load(values: Floats, words: Words, mean: np.float32, chunk: Floats) -> None:
    for k in range(len(words) * WORD):
        chunk[k] = min(max(values[k], np.float32(-_CLIP)), np.float32(_CLIP)) - mean
    chunk[len(words) * WORD :] = 0
    for w in range(len(words)):
        if words[w] != 0xFFFFFFFF:
            for k in range(WORD):
                if not words[w] >> k & 1:
                    chunk[w * WORD + k] = 0


@inline
def _count_products(words: Words, counts: Doubles) -> None:
    whole = 0
    for w in range(len(words)):
        early, late = np.int64(words[w]), np.int64(words[w + 1]) if w + 1 < len(words) else np.int64(0)
        if early & late == 0xFFFFFFFF:
            whole += 1
            continue
        for lag in range(_LAGS + 1):
            both = early & (early | late << WORD) >> lag
            for parity in range(2):
                fours = (both >> parity & 0x11111111) + (both >> parity + 2 & 0x11111111)
                counts[parity, lag] += (fours + (fours >> 4) & 0x0F0F0F0F) * 0x01010101 >> 24 & 0xFF
    for lag in range(_LAGS + 1):
        counts[0, lag] += whole * WORD // 2
        counts[1, lag] += whole * WORD // 2


@float_kernel
def _block_moments(blocks: Floats) -> tuple[NDArray[np.float64], float]:
    power, fourth = np.zeros(len(blocks)), 0.0
    for b in range(len(blocks)):
        squares = fourths = np.float32(0)
        for k in range(_BLOCK):
            square = min(blocks[b, k] * blocks[b, k], np.float32(_CLIP**2))
            squares += square
            fourths += square * square
        power[b] = squares / _BLOCK
        fourth += float(fourths) / blocks.size
    return power, fourth
