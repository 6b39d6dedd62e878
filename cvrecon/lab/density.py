"""Density evolution of sum-product decoding on any binary channel, with no Gaussian approximation.

Decoding against a syndrome sees the LLR times the sign of the true bit. For true LLRs that product has a symmetric
density, whatever the channel, so its magnitude says everything. A density here is the probability of each of
`MAGNITUDES`, the last of which stands for certainty. A value between two of them is shared so as to keep its entropy.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from common.kernels.arrays import Doubles
from common.kernels.jit import float_kernel
from common.model.errors import InputError
from common.schemes.paper.intervals import IntervalQuantizer, interval_labels
from cvrecon.lab.information import bit_distribution, joint_distribution

STEP, POINTS = 0.125, 128
MAGNITUDES = np.append(np.arange(POINTS) * STEP, np.inf)
CONVERGED = 1e-5  # the entropy of a message at which decoding counts as complete
ERASED, CERTAIN = np.eye(POINTS + 1)[[0, -1]]


def llr_entropy(llr: Doubles) -> Doubles:
    """The entropy of a bit that has this LLR.

    h(1 / (1 + exp|L|)) bits, for L in nats and the binary entropy h.
    """
    magnitude = np.minimum(np.abs(llr), 700)
    return np.asarray((np.log1p(np.exp(-magnitude)) + magnitude * expit(-magnitude)) / math.log(2))


ENTROPIES = llr_entropy(MAGNITUDES)


def _share(magnitudes: Doubles) -> tuple[NDArray[np.int64], Doubles]:
    """The grid point below each magnitude, and the part that goes to the one above.

    That part is (H(below) - H(magnitude)) / (H(below) - H(above)), where H is `llr_entropy`.
    """
    below = np.minimum(magnitudes / STEP, POINTS - 1).astype(np.int64)
    above = (ENTROPIES[below] - llr_entropy(magnitudes)) / (ENTROPIES[below] - ENTROPIES[below + 1])
    return below, np.clip(above, 0, 1)


def density_of(llr: Doubles, probabilities: Doubles) -> Doubles:
    below, above = _share(np.abs(llr).ravel())
    mass = probabilities.ravel() / probabilities.sum()
    return np.asarray(
        np.bincount(below, mass * (1 - above), POINTS + 1) + np.bincount(below + 1, mass * above, POINTS + 1)
    )


def information(density: Doubles) -> float:
    """One less the entropy: the highest rate of a code on this channel.

    1 - sum_i density_i H(MAGNITUDES_i) bits, where H is `llr_entropy`. A density has the shape (POINTS + 1,).
    """
    return float(1 - density @ ENTROPIES)


def level_channel(
    quantizer: IntervalQuantizer, snr: float, level: int, labelling: str = "binary", given: int | None = None
) -> Doubles:
    """The true channel of one level, given the levels of the mask `given`: by default, those before it.

    The density of ln(P(bit = 0, M, given) / P(bit = 1, M, given)), where M is Bob's mean of Alice's sample.
    """
    if not 0 <= level < quantizer.levels:
        raise InputError(f"the level must be from 0 to {quantizer.levels - 1}, not {level}", "invalid_option")
    labels = interval_labels(quantizer.intervals, labelling)
    given = (1 << level) - 1 if given is None else given
    table = bit_distribution(joint_distribution(quantizer, snr), labels, level, given) + 1e-300
    return density_of(np.log(table[..., 0]) - np.log(table[..., 1]), table.sum(-1))


def primed_channel(quantizer: IntervalQuantizer, snr: float, level: int, prior: Doubles) -> Doubles:
    """The channel of a binary level when the level just before it is known only through LLRs of density `prior`.

    The density of ln(P(0, ...) / P(1, ...)), where P(bit, M, lower, L) = sum_b P(bit, M, lower, b) P(L | b) over the
    level b just before. P(L | b) = prior(|L|) / (1 + exp(-(1 - 2b) L)).
    """
    labels = interval_labels(quantizer.intervals)
    table = bit_distribution(joint_distribution(quantizer, snr, fineness=8), labels, level, (1 << level) - 1)
    table = table.reshape(len(table), 2, -1, 2) + 1e-300  # grid point, the level before, those below it, the bit
    said = np.append(MAGNITUDES, -MAGNITUDES)
    likelihood = np.tile(prior, 2) * expit([said, -said])  # of each a-priori LLR, for a 0 and for a 1
    joint = np.tensordot(table, likelihood, (1, 0)) + 1e-300
    return density_of(np.log(joint[:, :, 0]) - np.log(joint[:, :, 1]), joint.sum(2))


def symmetric_channel(error_rate: float) -> Doubles:
    """The binary symmetric channel: every LLR has the magnitude |ln((1 - p) / p)| nats."""
    return density_of(np.array([math.log((1 - error_rate) / error_rate)]), np.ones(1))


def _gaussian_density(deviation: float) -> Doubles:
    """That of LLRs drawn from N(s^2 / 2, s^2), for the deviation s in nats."""
    points = np.linspace(-8, 8, 2001)
    return density_of(deviation**2 / 2 + deviation * points, np.exp(-(points**2) / 2))


def gaussian_deviation(bits: float) -> float:
    """The deviation s at which LLRs drawn from N(s^2 / 2, s^2) carry this much information: EXIT charts' J^-1."""
    bits = min(max(bits, 0), 1 - 1e-9)
    return (
        float(brentq(lambda deviation: information(_gaussian_density(deviation)) - bits, 0, 20)) if bits > 1e-9 else 0
    )


def gaussian_channel(bits: float) -> Doubles:
    """The binary-input Gaussian channel of this capacity."""
    return _gaussian_density(gaussian_deviation(bits))


_half = np.tanh(MAGNITUDES / 2)
with np.errstate(divide="ignore"):
    _CHECK_BELOW, _CHECK_ABOVE = _share(2 * np.arctanh(np.outer(_half, _half)))


@float_kernel
def _combine(first: Doubles, second: Doubles, below: NDArray[np.int64], above: Doubles) -> Doubles:
    """The density of 2 atanh(tanh(a/2) tanh(b/2)), for independent a and b of these two densities."""
    result = np.zeros(len(first))
    for i in range(len(first)):
        for j in range(i, len(first)):
            mass = first[i] * second[j] + (first[j] * second[i] if j > i else 0.0)
            result[below[i, j]] += mass * (1 - above[i, j])
            result[below[i, j] + 1] += mass * above[i, j]
    result /= result.sum()
    return result


def _parity_of(density: Doubles, count: int) -> Doubles:
    """The density of the sum, modulo 2, of `count` independent bits."""
    if count <= 1:
        return density if count else CERTAIN
    half = _parity_of(density, count // 2)
    even = _combine(half, half, _CHECK_BELOW, _CHECK_ABOVE)
    return _combine(even, density, _CHECK_BELOW, _CHECK_ABOVE) if count % 2 else even


def check_update(density: Doubles, mean_degree: float) -> Doubles:
    """What checks of the two degrees around `mean_degree` send back.

    (1 - r) f^(d - 1) + r f^d, where f^k is `_parity_of` k messages, d = floor(mean_degree), and
    r = (mean_degree - d) (d + 1) / mean_degree is the share of the edges at checks of degree d + 1.
    """
    degree = int(mean_degree)
    higher = (mean_degree - degree) * (degree + 1) / mean_degree  # by edges
    lower = _parity_of(density, degree - 1)
    return (1 - higher) * lower + higher * _combine(lower, density, _CHECK_BELOW, _CHECK_ABOVE)


# Times exp(-LLR / 2) a symmetric density is even and falls off fast. Sums of LLRs are then products of short cosine
# transforms, and however many are added, nothing wraps around.
_PERIOD = 6 * POINTS
_cosines = np.cos(2 * np.pi / _PERIOD * np.outer(np.arange(POINTS), np.arange(_PERIOD // 2 + 1)))
_cosh = np.cosh(MAGNITUDES[:-1, None] / 2)
_FORWARD = _cosines / _cosh
_INVERSE = (_cosines * _cosh * 4 / _PERIOD).T.copy()
_INVERSE[[0, -1]] /= 2
_INVERSE[:, 0] /= 2


def variable_update(channel: Doubles, incoming: Doubles, counts: NDArray[np.int64]) -> Doubles:
    """For each of `counts`, the density of the channel's LLR plus that many incoming messages.

    F(w) = E[cos(w L) / cosh(L / 2)] multiplies: F_out = F_channel F_incoming^count. The result has the shape
    (len(counts), POINTS + 1).
    """
    factors = np.tile(incoming[:-1] @ _FORWARD, (counts.max() + 1, 1))
    factors[0] = channel[:-1] @ _FORWARD
    finite = np.maximum(factors.cumprod(axis=0)[counts] @ _INVERSE, 0)
    return np.column_stack([finite, np.maximum(1 - finite.sum(1), 0)])


def check_rate(rate: float) -> None:
    if not 0 < rate < 1:
        raise InputError(f"the rate must lie strictly between 0 and 1, not {rate:g}", "invalid_option")


@dataclass(frozen=True)
class Feedback:
    """Once a code's output carries `needs` bits another level decodes, and the code's own channel becomes `channel`."""

    needs: float
    channel: Doubles


@dataclass(frozen=True)
class Ensemble:
    """Irregular LDPC codes. `columns` maps a degree to its share of the bits; checks are as equal as can be."""

    rate: float
    columns: Mapping[int, float]

    def __post_init__(self) -> None:
        check_rate(self.rate)

    @property
    def edges_per_bit(self) -> float:
        return sum(degree * share for degree, share in self.columns.items())

    @property
    def check_degree(self) -> float:
        """The mean: sum_d d columns[d] / (1 - rate)."""
        return self.edges_per_bit / (1 - self.rate)

    def extrinsic(self, incoming: Doubles) -> Doubles:
        """The density of the decoder's output: all that a bit hears from its checks."""
        by_degree = variable_update(ERASED, incoming, np.array(list(self.columns)))
        return np.asarray(np.array(list(self.columns.values())) @ by_degree)

    def iterations(self, channel: Doubles, feedback: Feedback | None = None, limit: int = 2000) -> int | None:
        """The flooding iterations that an endless code needs, or None if it is stuck or needs over `limit`.

        One iteration takes the messages' density f to sum_d l_d `variable_update`(channel, `check_update`(f), d - 1),
        where l_d = d columns[d] / edges_per_bit.
        """
        degrees = np.array(list(self.columns))
        edge_shares = degrees * np.array(list(self.columns.values())) / self.edges_per_bit
        message, before = channel, math.inf
        for count in range(1, limit + 1):
            incoming = check_update(message, self.check_degree)
            if feedback and information(self.extrinsic(incoming)) >= feedback.needs:
                channel, feedback = feedback.channel, None
            message = edge_shares @ variable_update(channel, incoming, degrees - 1)
            entropy = float(message @ ENTROPIES)
            if entropy < CONVERGED:
                return count
            if entropy > before * (1 - 1e-5):
                break
            before = entropy
        return None


def threshold(decodes: Callable[[float], object], bad: float, good: float, steps: int = 12) -> float | None:
    """The worst parameter from `bad` to `good` at which `decodes` is true; None if it is false even at `good`."""
    if not decodes(good):
        return None
    for _ in range(steps):
        middle = (bad + good) / 2
        bad, good = (bad, middle) if decodes(middle) else (middle, good)
    return good


def feedback_from_above(quantizer: IntervalQuantizer, snr: float, level: int, above: Ensemble) -> Feedback | None:
    """What a binary level gains from the next one, which has the code `above`; None if that never decodes."""

    def decodes(prior: float) -> int | None:
        return above.iterations(primed_channel(quantizer, snr, level + 1, gaussian_channel(prior)), limit=100)

    needs = threshold(decodes, 0, 1, steps=7)
    given = (1 << level) - 1 | 2 << level
    return None if needs is None else Feedback(needs, level_channel(quantizer, snr, level, given=given))
