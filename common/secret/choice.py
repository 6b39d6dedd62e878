"""The coding that leaves the longest secret.

The finite-size terms grow with the alphabet, so a short batch does better with coarser symbols.
"""

from collections.abc import Iterable

from common.schemes.registry import SCHEMES
from common.schemes.scheme import Coding
from common.secret.finite_size import finite_size_terms


def codings(snr: float, samples: int, samples_per_symbol: int) -> list[Coding]:
    return [coding for scheme in SCHEMES.values() for coding in scheme.codings(snr, samples, samples_per_symbol)]


def best_coding(candidates: Iterable[Coding], samples: int) -> Coding:
    """That with the least n loss + sum(finite_size_terms), in bits, for n samples."""

    def cost(coding: Coding) -> float:
        return coding.loss * samples + sum(finite_size_terms([(coding.alphabet, samples)]).values())

    return min(candidates, key=cost)
