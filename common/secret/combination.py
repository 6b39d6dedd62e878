"""One bound on the eavesdropper for many batches, each under its own calibration. This is cvrecon's own derivation.

Each batch is charged on a tangent plane that its own framed samples have no say in, so the charges' errors add up as
those of independent estimates do. One covariance matrix for all would turn drift into noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from common.model.report import ChannelReport
from common.secret.estimation import exposure, receptions, unphysical, with_hidden_noise
from common.secret.faint import FaintFaults
from common.secret.finite_size import CHANNEL_EPSILON
from common.secret.optics import Devices
from common.secret.part import Part
from common.secret.tangent import Charge, Reception, Tangent, contact_within

# Excess noises at the channel's input, at which the planes may touch. The best counts, and epsilon pays for all.
_GRID = tuple(0.001 * 2**step for step in range(12))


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

        The `exposure` has a term 2 sqrt(u e). That is bounded by its own tangent, sqrt(e / u0) (u + u0), so that the
        charge stays linear in u.
        """
        snr = max(float(f"{self.planned_snr:.3g}"), 1e-6)  # rounded, so that batches share planes
        plane = _plane(self.devices, snr, excess_noise)
        charges, touching = [], plane.noise - self.floor
        for seen in self.charged:
            exposed, rest = exposure(self.devices, seen.amplitude, self.spread)
            slope = math.sqrt(exposed / touching)
            noise = seen.noise + slope * (seen.noise - self.floor + touching) + rest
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

    for G points of the grid and N samples. Where a batch has a calibration and the user's bound too, the larger counts.
    Raises InputError if the batches together fit no physical channel.
    """
    uncalibrated = math.fsum(part.own_bound or 0 for part in parts if not part.calibrations)
    calibrated = [part for part in parts if part.calibrations]
    if not calibrated:
        return uncalibrated, None
    samples = sum(part.samples for part in calibrated)
    deviations = math.sqrt(2 * (math.log(len(_GRID) / CHANNEL_EPSILON) + penalty))
    width = deviations / max(1 - deviations * math.sqrt(2 / samples), 1e-3)
    faults = FaintFaults.of(calibrated)
    views, own = [_views(part, faults) for part in calibrated], [part.own_bound for part in calibrated]
    _check_physical(views, width)
    bounds = (_largest_bound([_worst_charge(batch, point) for batch in views], own, width) for point in _GRID)
    bits = max(min(bounds), 0.0) + uncalibrated
    return bits, _mean_channel(views, width, bits / sum(part.samples for part in parts))


def _views(part: Part, faults: FaintFaults) -> list[_View]:
    views = []
    for calibration in part.calibrations:
        moments = part.moments(calibration)
        hidden, residual = moments.hidden_share + faults.hidden, moments.residual_hidden_share + faults.residual
        plain = receptions(calibration, moments)
        charged = [with_hidden_noise(seen, hidden, residual) for seen in plain]
        spread = moments.spread + faults.spread
        views.append(_View(Devices.worst_within(calibration), part.planned_snr, spread, plain, charged))
    return views


def _worst_charge(batch: Sequence[_View], excess_noise: float) -> Charge:
    """A batch counts with its worst calibration and shot noise, and with their largest variance."""
    return Charge(*map(max, zip(*(charge for view in batch for charge in view.charges(excess_noise)), strict=True)))


def _largest_bound(charges: Sequence[Charge], own: Sequence[float | None], width: float) -> float:
    """Over all the ways to take, for each batch that has both, its charge or the user's own bound on it.

    Either site may have given either one for any batch. The root is concave, so the largest takes the charges of those
    batches whose own bounds exceed them by least for their variance.
    """
    pairs = list(zip(charges, own, strict=True))
    both = [(charge, bound) for charge, bound in pairs if bound is not None]
    bits = math.fsum(charge.bits if bound is None else bound for charge, bound in pairs)
    variance = math.fsum(charge.variance for charge, bound in pairs if bound is None)
    largest = bits + width * math.sqrt(variance)
    for charge, bound in sorted(both, key=lambda pair: (pair[1] - pair[0].bits) / (pair[0].variance or 1e-300)):
        bits, variance = bits + charge.bits - bound, variance + charge.variance
        largest = max(largest, bits + width * math.sqrt(variance))
    return largest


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
