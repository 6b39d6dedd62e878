"""The eavesdropper's information, from the calibration and the plain moments of a batch's frames.

Nothing here is robust on purpose: a spike or a stretch of noise may be her doing.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from common.kernels.arrays import ByParity
from common.model.calibration import Calibration
from common.model.errors import InputError
from common.secret.finite_size import CHANNEL_EPSILON
from common.secret.optics import Devices, OpticalLink
from common.secret.tangent import Reception, Tangent, contact_within, deviations, upper_bound
from common.signal.calm import BLOCKS

_MOST_RECEIVED = 1e5  # shot-noise units; far beyond it, rounding would spoil the Holevo bound
_FITTED = 4  # two offsets, a gain and a phase
_ROUNDS = 5  # of moving the point of contact


@dataclass(frozen=True)
class Moments:
    """Central moments over the samples of the frames, in each site's own units.

    `covariances[r][t]` is that of the receiver's quadrature r with the transmitter's t. `blur` is the variance of the
    error in what Bob knows of Alice's values, as a share of hers. The kurtoses are excess ones. `hidden_share` is the
    share of the receiver's variance that its tolerated faults may hide, and `residual_hidden_share` the same for
    its noise. `spread` is the w of the transmitter's modulation. The shapes are the excess kurtoses of the two without
    glitches, with their signs. The scores are the receiver's `block_scores` and the transmitter's `departure_score`.
    `bends` are as `covariances`, with a constellation's bends in place of the transmitter's samples.
    """

    counts: tuple[int, int]
    received: ByParity
    sent: ByParity
    covariances: tuple[ByParity, ByParity]
    blur: float = 0.0
    received_kurtosis: float = 0.0
    residual_kurtosis: float = 0.0
    hidden_share: float = 0.0
    residual_hidden_share: float = 0.0
    spread: float = 0.0
    received_shape: float = 0.0
    residual_shape: float = 0.0
    calm_scores: tuple[float, ...] = (0.0,) * len(BLOCKS)
    departure_score: float = 0.0
    bends: tuple[ByParity, ByParity] = (0.0, 0.0), (0.0, 0.0)

    @property
    def samples(self) -> int:
        return sum(self.counts)

    def mean(self, even: float, odd: float) -> float:
        return (self.counts[0] * even + self.counts[1] * odd) / self.samples


@dataclass(frozen=True)
class ChannelBound:
    """The channel as estimated, the one within doubt of it that tells the eavesdropper most, and the bound on her."""

    estimate: OpticalLink
    worst: OpticalLink
    eve_bits_per_sample: float


def bound_channel(calibration: Calibration, moments: Moments, epsilon: float = CHANNEL_EPSILON) -> ChannelBound:
    """The bound in bits a sample, at the worst ends of the calibration's intervals.

    `_reception` turns the moments into (a, v), `_with_allowances` raises v, and `_bound` gives the bound.
    Raises InputError if no physical channel fits the calibration and the data.
    """
    devices = Devices.worst_within(calibration)
    plain = receptions(calibration, moments)
    charged = [_with_allowances(seen, devices, moments, epsilon) for seen in plain]
    _check_physical(devices, charged)
    return _bound(devices, plain, charged, epsilon)


def expected_bound(link: OpticalLink, samples: int) -> ChannelBound:
    """What `bound_channel` gives for a typical batch of this link."""
    seen = [Reception(samples, math.sqrt(link.signal_variance), link.noise_variance, 2 * link.noise_variance**2)]
    return _bound(link, seen, seen, CHANNEL_EPSILON)


def receptions(calibration: Calibration, moments: Moments) -> list[Reception]:
    """At the ends of the shot noise's intervals, lowest first. A plane is convex in it, so one end is highest."""
    if not (0 < moments.mean(*moments.received) < math.inf and 0 < moments.mean(*moments.sent) < math.inf):
        raise unphysical("a site's variance is beyond the range of floating point")
    units = sorted(set(itertools.product(*calibration.shot_noises)))
    return [_reception(calibration, moments, unit) for unit in units]


def _reception(calibration: Calibration, moments: Moments, shot_noise: Sequence[float]) -> Reception:
    """The amplitude a and the noise v of one received sample, in shot-noise units.

        V   = mean(received variance / shot noise)
        c   = covariance / sqrt(shot noise x sent variance), for each pair of quadratures
        a   = |mean(c_ii, c_qq)|                                         homodyne
        a   = max over +- of |(c_ii +- c_qq) + i (c_iq -+ c_qi)| / 2     heterodyne
        v   = (V - a^2) n / (n - 4)
        s^2 = 2 v^2 + max(residual kurtosis x v^2, received kurtosis x V^2, 0)

    Means weigh I and Q by their counts, whose sum is n. s^2 is the variance of the squared residual. Electronic noise
    that only one quadrature has then comes off v. The bend is taken along the axes that gave a.
    """
    variance = moments.mean(*(own / unit for own, unit in zip(moments.received, shot_noise, strict=True)))
    if not variance <= _MOST_RECEIVED:
        text = f"the calibration implies a received variance of {variance:.3g} shot-noise units: check shot_noise"
        raise unphysical(text)
    deviation = math.sqrt(moments.mean(*moments.sent))
    covariances = _in_units(moments.covariances, shot_noise, deviation)
    amplitude, bend = abs(moments.mean(covariances[0], covariances[3])), 0.0
    if calibration.detection == "heterodyne":  # one fixed phase, or a conjugation, is only a choice of axes
        choices = zip(_gains(*covariances), _gains(*_in_units(moments.bends, shot_noise, 1)), strict=True)
        gain, of_bends = max(choices, key=lambda choice: abs(choice[0]))
        amplitude = abs(gain)
        bend = (of_bends * gain.conjugate()).real / amplitude if amplitude else 0.0
    amplitude = min(amplitude, math.sqrt(variance))
    noise = max(variance - amplitude**2, 0) * moments.samples / (moments.samples - _FITTED)
    heavier = max(moments.residual_kurtosis * noise**2, moments.received_kurtosis * variance**2, 0)
    # Electronic noise that only one quadrature has is added after the measurement, and can only cost her information.
    electronic = calibration.least_electronic_noises
    one_sided = moments.mean(*electronic) - min(electronic)
    blur = moments.blur * variance
    return Reception(moments.samples, amplitude, noise - one_sided, 2 * noise**2 + heavier, blur, bend)


def _in_units(covariances: tuple[ByParity, ByParity], shot_noise: Sequence[float], deviation: float) -> list[float]:
    rows = zip(covariances, shot_noise, strict=True)
    return [covariance / math.sqrt(unit) / deviation for row, unit in rows for covariance in row]


def _gains(ii: float, iq: float, qi: float, qq: float) -> tuple[complex, complex]:
    """The complex gain that these covariances show, and that which they show after a conjugation."""
    return complex(ii + qq, iq - qi) / 2, complex(ii - qq, iq + qi) / 2


def with_hidden_noise(seen: Reception, hidden_share: float, residual_hidden_share: float) -> Reception:
    """v becomes v + hidden_share (v + a^2) + residual_hidden_share v."""
    hidden = hidden_share * (seen.noise + seen.amplitude**2) + residual_hidden_share * seen.noise
    return replace(seen, noise=seen.noise + hidden)


def exposure(devices: Devices, amplitude: float, spread: float) -> tuple[float, float]:
    """A spread w of the modulation raises the excess u at the receiver by 2 sqrt(u e) and a rest. These are the two.

        e = 2 w a^2 / Va,    rest = 5 e + 2 a misalignment sqrt(e)

    The last term is a constellation's, whose own distance from Gaussian modulation adds to that of the fault.
    """
    exposed, states = 2 * spread * amplitude**2 / devices.va, devices.states
    return exposed, 5 * exposed + (2 * amplitude * states.misalignment * math.sqrt(exposed) if states else 0)


def _with_allowances(seen: Reception, devices: Devices, moments: Moments, epsilon: float) -> Reception:
    """With the noise raised by all that the tolerated faults may hide.

    `exposure` follows `with_hidden_noise`. Its u is v - 1 - Vel, plus z standard errors. All is in shot-noise units.
    """
    noise = with_hidden_noise(seen, moments.hidden_share, moments.residual_hidden_share).noise
    excess = max(noise - 1 - devices.electronic_noise + deviations(epsilon) * _noise_error(seen), 0)
    exposed, rest = exposure(devices, seen.amplitude, moments.spread)
    return replace(seen, noise=noise + 2 * math.sqrt(excess * exposed) + rest)


def _noise_error(seen: Reception) -> float:
    """The standard error of v, in shot-noise units: sqrt((s^2 + 4 a^2 blur) / n), where s^2 is `square_variance`."""
    return math.sqrt((seen.square_variance + 4 * seen.amplitude**2 * seen.blur) / seen.samples)


def _check_physical(devices: Devices, seen: Sequence[Reception]) -> None:
    """`seen` goes from the lowest shot noise to the highest. It is enough that some value between them fits.

    It needs T = (a / lossless amplitude)^2 <= 1 and v >= 1 + Vel, each within z standard errors.
    """
    width, loudest, faintest = deviations(CHANNEL_EPSILON), seen[0], seen[-1]
    transmittance = (faintest.amplitude / devices.lossless_amplitude) ** 2
    error = math.sqrt(max(faintest.amplitude_variance + faintest.blur, 0) / faintest.samples)
    doubt = width * 2 * faintest.amplitude * error / devices.lossless_amplitude**2
    if not transmittance - doubt <= 1:
        raise unphysical(
            f"the calibration implies a transmittance of {transmittance:.4g} +- {doubt:.2g}, which is above 1: "
            "check va, eta, shot_noise and direction"
        )
    if not loudest.noise + width * _noise_error(loudest) >= 1 + devices.electronic_noise:
        raise unphysical(
            f"the calibration implies a negative excess noise: the receiver's noise is {loudest.noise:.5g} +- "
            f"{width * _noise_error(loudest):.2g} shot-noise units, below 1 + electronic_noise; "
            "check shot_noise, electronic_noise and direction"
        )


def _bound(devices: Devices, plain: Sequence[Reception], charged: Sequence[Reception], epsilon: float) -> ChannelBound:
    """One batch has two estimates, a and v, and an ellipse of z standard errors misses them with exp(-z^2 / 2).

    So every plane's bound holds at once, and the plane may touch where that ellipse tells the eavesdropper most.

        bits a sample = (charge.bits + z' sqrt(charge.variance)) / n,    z' = z / (1 - z sqrt(2 / n))

    That is the largest over the shot noises in `charged`, and the least over the planes that are tried. It is never
    taken below the Holevo bound at the worst point.
    """
    samples, floor = charged[0].samples, 1 + devices.electronic_noise
    width = deviations(epsilon) / (1 - deviations(epsilon) * math.sqrt(2 / samples))  # the true noise sets the errors
    amplitude, excess = charged[0].amplitude, charged[0].noise + width * _noise_error(charged[0]) - floor
    found = []
    for _ in range(_ROUNDS):
        plane = Tangent.at(devices, *contact_within(devices, amplitude, excess))
        bits, index = max((upper_bound([plane.charge(seen)], width), index) for index, seen in enumerate(charged))
        seen = charged[index]
        reach = width / math.sqrt(plane.charge(seen).variance or math.inf)
        amplitude = seen.amplitude + reach * plane.slope(seen) * seen.amplitude_variance
        excess = seen.noise + reach * plane.by_noise * seen.square_variance - floor
        found.append((bits, index, amplitude, excess))
    bits, index, amplitude, excess = min(found)
    worst = devices.receiving(amplitude, max(excess, 0))
    estimate = devices.receiving(plain[index].amplitude, plain[index].noise - floor)
    return ChannelBound(estimate, worst, max(bits / samples, worst.holevo / devices.samples_per_symbol))


def unphysical(message: str) -> InputError:
    return InputError(message, "unphysical_calibration")
