"""Correct Bob's prediction over one frame from the disclosed levels alone, at no cost in samples or leak.

They give Alice's samples modulo a few deviations of the noise. An error in a gain shows as a correlation between
that gain's term and the sine of the wrapped residual.
"""

import math

import numpy as np

from bob_service.channel.noise import Noise
from bob_service.channel.regression import BLOCK, TERMS, predict, predict_block, project_block
from common.kernels.arrays import Doubles, Floats, Int16s
from common.kernels.bits import WORD, Words
from common.kernels.jit import float_kernel
from common.model.selection import Window, move

_SIGNIFICANT = 40.0  # chi-squared with 12 degrees
_ROUNDS = 8
_TAME = 6  # deviations
_PROBE = np.sort(np.arange(4096) * (math.sqrt(5) - 1) / 2 % 1)  # not evenly spaced, as pilots are


def surveyed_mean(values: Floats, window: Window, gains: Doubles, known: Int16s, level: int, noise: Noise) -> Floats:
    """The expected symbol of each kept sample. `gains` and `noise` are in cells, as the pairs gave them.

    With k = 2 pi / 2^level and r = known - mean, each round adds G^-1 T' sin(k r) / (k mean(cos(k r))) to the gains of
    each parity, where T holds the terms and G = T'T. The drift gets 3 times the same with T times the time, -1 to 1.
    `gains` has the shape (2, 3), and the result (window.count,).
    """
    if not noise.is_nearly_gaussian:
        # The survey would fit the noise's narrowest part, at the cost of its tails.
        return predict(values, window, gains)
    turn = 2 * math.pi / (1 << level)
    expected_sharpness = math.exp(-((turn * noise.deviation) ** 2) / 2)
    inverse_gram = _inverse_gram(values, window)
    gains, drift, mean = gains.copy(), np.zeros_like(gains), np.empty(window.count, np.float32)
    for _ in range(_ROUNDS):
        sums, sharpness = _survey(values, window.words, gains, drift, known, level, mean)
        errors = np.einsum("pij,ptj->pti", inverse_gram, sums) * [[1], [3]]  # time has a mean square of 1/3
        # Noise with a flat top can turn the sharpness, and with it the pull, the wrong way round.
        if sharpness < 0 or 2 * float((errors * sums).sum()) < _SIGNIFICANT:
            break
        errors /= turn * max(sharpness, expected_sharpness / 2, 0.01)
        gains += errors[:, 0]
        drift += errors[:, 1]
    return mean


@float_kernel
def _survey(
    values: Floats, words: Words, gains: Doubles, drift: Doubles, known: Int16s, level: int, mean: Floats
) -> tuple[Doubles, float]:
    """One round, which fills `mean`. Gives T' sin(k r), plain and times the time, as (2, 2, 3); and mean(cos)."""
    block, sines, tame = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    now = np.empty((2, TERMS), np.float32)
    sums, own, cosines, at = np.zeros((2, 2, TERMS)), np.zeros((2, TERMS)), 0.0, 0
    for start in range(0, len(words) * WORD, BLOCK):
        source, marks = values[start : start + BLOCK], words[start // WORD : (start + BLOCK) // WORD]
        time = (2 * start + len(source)) / len(values) - 1
        for parity, term in np.ndindex(2, TERMS):
            now[parity, term], own[parity, term] = gains[parity, term] + time * drift[parity, term], 0
        predict_block(source, now, block)
        stop = at + move(block, mean[at:], marks, True)
        cosines += _pull(mean[at:stop], known[at:stop], level, sines)
        block[:] = 0
        at += move(block, sines, marks, False)
        for k in range(len(source)):  # or one glitch would outweigh all other samples
            tame[k] = min(max(source[k], np.float32(-_TAME)), np.float32(_TAME))
        project_block(tame[: len(source)], block, own)
        for parity, term in np.ndindex(2, TERMS):
            sums[parity, 0, term] += own[parity, term]
            sums[parity, 1, term] += own[parity, term] * time
    return sums, cosines / at


@float_kernel
def _pull(mean: Floats, known: Int16s, level: int, sines: Floats) -> float:
    """sin(2 pi (known - mean) / 2^level) for each sample, and the sum of the cosines."""
    gain, cosines = np.float32(1 / (1 << level)), np.float32(0)
    for k in range(len(mean)):
        turns = (np.float32(known[k]) - mean[k]) * gain
        half = np.float32(math.pi) * (turns - np.floor(turns + np.float32(0.5)))
        square = half * half
        sine = half * (np.float32(1) + square * (np.float32(-0.16605) + square * np.float32(0.00761)))
        cosine = np.float32(1) + square * (np.float32(-0.49670) + square * np.float32(0.03705))
        sines[k] = np.float32(2) * sine * cosine
        cosines += np.float32(1) - np.float32(2) * sine * sine
    return float(cosines)


def _inverse_gram(values: Floats, window: Window) -> Doubles:
    """For each parity, over the samples that are kept."""
    entries = (_PROBE * (len(values) // 2)).astype(np.int64)
    terms = np.ones((TERMS, len(entries)), np.float32)
    terms[0], terms[1] = values[2 * entries], values[2 * entries + 1]
    np.clip(terms, -_TAME, _TAME, out=terms)
    flags = window.words[entries >> 4] >> 2 * (entries & 15)  # a word holds 16 entries
    grams = []
    for parity, count in enumerate(window.usable_counts()[:2]):
        own, weights = terms[[parity, 1 - parity, 2]], (flags >> parity & 1).astype(np.float32)
        gram = (own * weights) @ own.T / weights.sum() if weights.sum() > 10 * TERMS else np.eye(TERMS)
        grams.append((gram + 1e-3 * np.eye(TERMS)) * max(count, 1))
    return np.linalg.inv(np.stack(grams))
