"""The alphabet of each scheme, and the way of reconciling that leaves the longest secret.

The finite-size terms grow with the alphabet, so a short batch does better with coarser symbols.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from common.protocol.account import FrameAccount
from common.schemes.multidimensional.rotation import DIMENSIONS
from common.schemes.multilevel import DISCLOSED
from common.schemes.profiles import LOW_SNR, PROFILES
from common.schemes.scheme import Scheme
from common.secret.length import Alphabet

# The losses are fitted to `python -m benchmarks.codings`. A wrong one costs secret bits, never security.
# The multilevel scheme's are in bits a sample, by its disclosed levels.
_MULTILEVEL_LOSS = {DISCLOSED: 0.028, 3: 0.031, 2: 0.043}
_LOW_SNR_SHARE = 0.35  # of those, where the scheme works one profile harder
_ROTATION_LOSS = 0.03, 0.15, 0.055  # times the mutual information, its square and its cube
MULTILEVEL_LEAST_SNR, _ROTATION_MOST_SNR = 0.25, 15.0  # outside, only one of them is worth a thought
_ROTATED_BITS = Alphabet(1, group=max(DIMENSIONS), is_uniform=True)
_HIGHEST_SNR = 1e4  # cleaner data is quantized as at this SNR


@dataclass(frozen=True)
class Coding:
    """A way to reconcile a batch, and what is expected of it. `loss` is in bits a sample."""

    scheme: Scheme
    disclosed: int
    alphabet: Alphabet
    loss: float


def codings(snr: float, samples: int, samples_per_symbol: int) -> list[Coding]:
    snr = min(snr, _HIGHEST_SNR)
    reach = math.sqrt(2 * math.log(samples) * (1 + snr))  # of Alice's largest sample, in deviations of the noise
    upper_levels = 1 + max(math.ceil(math.log2(reach / PROFILES["balanced"].spacing)), 0)
    share = _LOW_SNR_SHARE if snr < LOW_SNR else 1.0
    found = [
        Coding(Scheme.MULTILEVEL, disclosed, Alphabet(disclosed + upper_levels, samples_per_symbol), share * loss)
        for disclosed, loss in _MULTILEVEL_LOSS.items()
        if snr >= MULTILEVEL_LEAST_SNR
    ]
    if snr <= _ROTATION_MOST_SNR:
        information = math.log2(1 + snr) / 2
        loss = sum(factor * information**power for power, factor in enumerate(_ROTATION_LOSS, start=1))
        found.append(Coding(Scheme.MULTIDIMENSIONAL, 0, _ROTATED_BITS, loss))
    return found


def best_coding(snr: float, samples: int, samples_per_symbol: int, may_rotate: bool = True) -> Coding:
    def cost(coding: Coding) -> float:
        return coding.loss * samples + sum(coding.alphabet.finite_size_terms(samples).values())

    allowed = (
        coding
        for coding in codings(snr, samples, samples_per_symbol)
        if may_rotate or coding.scheme == Scheme.MULTILEVEL
    )
    return min(allowed, key=cost)


def alphabet_of(scheme: Scheme, accounts: Sequence[FrameAccount], samples_per_symbol: int) -> Alphabet:
    """That of a batch whose frames have these accounts. The disclosed levels count too."""
    if scheme == Scheme.MULTIDIMENSIONAL:
        return _ROTATED_BITS
    return Alphabet(max(len(account.levels) for account in accounts), samples_per_symbol)
