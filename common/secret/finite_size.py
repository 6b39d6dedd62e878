"""What a finite batch costs, in bits over the whole batch. docs/secrets.md has the sources."""

import math

from common.schemes.scheme import Alphabet

# Each of these may fail with this probability: smoothing, hashing, the entropy estimate and the secrets' confirmation.
PART_EPSILON = 2.0**-32
CHANNEL_EPSILON = 3 * PART_EPSILON  # for the bound on the eavesdropper
EPSILON = 4 * PART_EPSILON + CHANNEL_EPSILON

HASHING_BITS = -math.log2(2 * PART_EPSILON**2)


def finite_size_terms(alphabet: Alphabet, samples: int) -> dict[str, float]:
    """Each in bits for the batch. Hashing costs log2(1 / (2 eps^2)), where eps is PART_EPSILON."""
    return {
        "min_entropy_correction": min_entropy_correction(samples, alphabet.bits_per_sample, alphabet.group),
        "entropy_estimate": 0.0 if alphabet.is_uniform else entropy_estimate_error(samples),
        "hashing": HASHING_BITS,
    }


def min_entropy_correction(samples: int, bits_per_sample: float, group: int = 1) -> float:
    """How far the smooth min-entropy may lie below the entropy, when groups of samples are independent and alike.

    4 sqrt(n / g) log2(2^(g p / 2) + 2) sqrt(log2(2 / eps^2)) bits, for n samples of p bits in groups of g.
    """
    root_of_alphabet = math.pow(2, group * bits_per_sample / 2)
    return math.sqrt(samples / group) * 4 * math.log2(root_of_alphabet + 2) * math.sqrt(math.log2(2 / PART_EPSILON**2))


def entropy_estimate_error(samples: int) -> float:
    """How far the entropy of one histogram of `samples` symbols may lie above the true one.

    log2(n) sqrt(2 n ln(2 / eps)) bits, for all n symbols together.
    """
    return math.log2(samples) * math.sqrt(2 * samples * math.log(2 / PART_EPSILON))
