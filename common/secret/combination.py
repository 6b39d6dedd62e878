"""One bound on the eavesdropper for many batches, each under its own calibration. This is cvrecon's own derivation.

Each batch is charged on a tangent plane that its own framed samples have no say in, so the charges' errors add up as
those of independent estimates do. One covariance matrix for all would turn drift into noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from common.model.report import ChannelReport
from common.secret.estimation import contact_within, receptions, unphysical, with_hidden_noise
from common.secret.finite_size import CHANNEL_EPSILON
from common.secret.optics import Devices
from common.secret.part import Part
from common.secret.tangent import Charge, Reception, Tangent, upper_bound

# Excess noises at the channel's input, at which the planes may touch. The best counts, and epsilon pays for all.
_GRID = tuple(0.001 * 2**step for step in range(12))
_CHARGED = 3  # standard errors, as for one batch's light tails


@dataclass(frozen=True, slots=True)
class _View:
    """A batch under one of its calibrations. `plain` and `charged` go from the lowest shot noise to the highest."""

    devices: Devices
    planned_snr: float
    spread: float
    plain: list[Reception]
    charged: list[Reception]

    @property
    def floor(self) -> float:
        return 1 + self.devices.electronic_noise

    def charges(self, excess_noise: float) -> list[Charge]:
        """On the plane at a0 = sqrt(snr v0), v0 = 1 + Vel + u0, where u0 = excess_noise snr (1 + Vel) / Va.

        A spread w raises the excess u to u + 2 sqrt(u e) + 5 e, with e = 2 w a^2 / Va. The root is bounded by its own
        tangent, sqrt(e / u0) (u + u0), so that the charge stays linear in u.
        """
        snr = max(float(f"{self.planned_snr:.3g}"), 1e-6)  # rounded, so that batches share planes
        plane = _plane(self.devices, snr, excess_noise)
        charges, touching = [], plane.noise - self.floor
        for seen in self.charged:
            exposed = 2 * self.spread * seen.amplitude**2 / self.devices.va
            slope = math.sqrt(exposed / touching)
            noise = seen.noise + slope * (seen.noise - self.floor + touching) + 5 * exposed
            charges.append(
                plane.charge(replace(seen, noise=noise, square_variance=seen.square_variance * (1 + slope) ** 2))
            )
        return charges


@lru_cache(maxsize=4096)
def _plane(devices: Devices, snr: float, excess_noise: float) -> Tangent:
    floor = 1 + devices.electronic_noise
    excess = excess_noise * snr * floor / devices.va
    return Tangent.at(devices, *contact_within(devices, math.sqrt(snr * (floor + excess)), excess))


def combined_bound(parts: Sequence[Part], penalty: float) -> tuple[float, ChannelReport | None]:
    """Her information in bits, and the mean channel of the batches that have a calibration.

        E = sum_j charge_j + z' sqrt(sum_j variance_j),    z' = z / (1 - z sqrt(2 / N))
        z = sqrt(2 (ln(G / epsilon) + penalty))

    for G points of the grid and N samples. Where a batch has a calibration and the user's bound too, there is one sum
    that prefers each, and the larger counts. Raises InputError if the batches together fit no physical channel.
    """
    own = [(part.eve_bits_per_sample or 0) * part.samples for part in parts]
    calibrated = [part for part in parts if part.calibrations]
    if not calibrated:
        return math.fsum(own), None
    samples = sum(part.samples for part in calibrated)
    deviations = math.sqrt(2 * (math.log(len(_GRID) / CHANNEL_EPSILON) + penalty))
    width = deviations / max(1 - deviations * math.sqrt(2 / samples), 1e-3)
    lightness = _lightness(calibrated)
    views = [_views(part, lightness) for part in calibrated]
    _check_physical(views, width)
    uncalibrated = math.fsum(bits for bits, part in zip(own, parts, strict=True) if not part.calibrations)
    without_own = [each for each, part in zip(views, calibrated, strict=True) if part.eve_bits_per_sample is None]
    bits = max(_least_bound(views, width) + uncalibrated, _least_bound(without_own, width) + math.fsum(own))
    return bits, _mean_channel(views, width, bits / sum(part.samples for part in parts))


def _lightness(parts: Sequence[Part]) -> tuple[float, float]:
    """The shares of the variance that light tails may hide in the receiver's samples, and in the noise.

    max(-k / 2 - 3 sqrt(6 / N), 0), for the mean excess kurtosis k: what no one batch shows, all together may.
    """
    samples = sum(part.samples for part in parts)
    moments = [[part.moments(calibration) for calibration in part.calibrations] for part in parts]
    received = math.fsum(each[0].samples * min(one.received_shape for one in each) for each in moments)
    residual = math.fsum(each[0].samples * each[0].residual_shape for each in moments)
    allowed = _CHARGED * math.sqrt(6 / samples)
    return max(-received / samples / 2 - allowed, 0), max(-residual / samples / 2 - allowed, 0)


def _views(part: Part, lightness: tuple[float, float]) -> list[_View]:
    views = []
    for calibration in part.calibrations:
        moments = part.moments(calibration)
        hidden, residual = moments.hidden_share + lightness[0], moments.residual_hidden_share + lightness[1]
        plain = receptions(calibration, moments)
        charged = [with_hidden_noise(seen, hidden, residual) for seen in plain]
        views.append(_View(Devices.worst_within(calibration), part.planned_snr, moments.spread, plain, charged))
    return views


def _least_bound(views: Sequence[Sequence[_View]], width: float) -> float:
    """Each batch counts with its worst calibration and shot noise, and with their largest variance."""

    def worst(batch: Sequence[_View], excess_noise: float) -> Charge:
        return Charge(*map(max, zip(*(charge for view in batch for charge in view.charges(excess_noise)), strict=True)))

    return max(min(upper_bound([worst(batch, point) for batch in views], width) for point in _GRID), 0.0)


def _check_physical(views: Sequence[Sequence[_View]], width: float) -> None:
    """An error in the calibration does not average away, so the block sees one that each batch was too short for."""
    loudest = [max(batch, key=lambda view: view.charged[0].noise - view.floor) for batch in views]
    excess, error = _excess(loudest, [view.charged[0] for view in loudest])
    if not excess + width * error >= 0:
        raise unphysical(
            f"the calibrations imply a negative excess noise: the receiver's noise is {-excess:.2g} +- "
            f"{width * error:.2g} shot-noise units below 1 + electronic_noise; check shot_noise and electronic_noise"
        )
    faintest = [(view.charged[-1], view.devices.lossless_amplitude) for view in loudest]
    gain = math.fsum(seen.samples * (seen.amplitude - lossless) for seen, lossless in faintest)
    if gain > width * math.sqrt(
        math.fsum(seen.samples * (seen.amplitude_variance + seen.blur) for seen, _ in faintest)
    ):
        raise unphysical("the calibrations imply a transmittance above 1: check va, eta and shot_noise")


def _excess(views: Sequence[_View], seen: Sequence[Reception]) -> tuple[float, float]:
    """The mean of v - 1 - Vel at the receiver, and its standard error."""
    samples = sum(one.samples for one in seen)
    excess = math.fsum(one.samples * (one.noise - view.floor) for view, one in zip(views, seen, strict=True))
    variance = math.fsum(one.samples * (one.square_variance + 4 * one.amplitude**2 * one.blur) for one in seen)
    return excess / samples, math.sqrt(variance) / samples


def _mean_channel(views: Sequence[Sequence[_View]], width: float, eve_bits_per_sample: float) -> ChannelReport:
    """For the report only. T is the mean of the batches', and xi the mean excess over the mean of eta T / D."""
    loudest = [max(batch, key=lambda view: view.plain[0].noise - view.floor) for batch in views]
    plain = [view.plain[0] for view in loudest]
    samples = sum(seen.samples for seen in plain)
    weighed = [
        (seen.samples / samples * seen.amplitude**2, view.devices) for view, seen in zip(loudest, plain, strict=True)
    ]
    transmittance = min(math.fsum(power / devices.lossless_amplitude**2 for power, devices in weighed), 1.0)
    gain = math.fsum(power / devices.va for power, devices in weighed) or 1e-12
    charged, error = _excess(loudest, [view.charged[0] for view in loudest])
    return ChannelReport(
        transmittance=transmittance,
        excess_noise=_excess(loudest, plain)[0] / gain,
        worst_transmittance=transmittance,
        worst_excess_noise=max(charged + width * error, 0) / gain,
        eve_bits_per_sample=eve_bits_per_sample,
    )
