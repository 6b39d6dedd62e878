"""What a stream remembers of its channel. It comes from reports alone, since an earlier secret may be out already."""

import math
from functools import lru_cache

from pydantic import BaseModel, ConfigDict

from common.model.options import MAX_BLOCK_SAMPLES
from common.model.report import Report
from common.secret.optics import Devices
from common.secret.rate import key_rate

_SNR_MEMORY, _CHANNEL_MEMORY = 1 << 22, 1 << 30  # in samples
_JUMP = 5  # standard errors, beyond which the past is forgotten
_BLOCK_SIZES = tuple(1 << power for power in range(17, MAX_BLOCK_SAMPLES.bit_length()))
_ADVISED_SHARE = 0.8


class RecentChannel(BaseModel):
    """Running means over the latest batches, each with the samples that it rests on."""

    model_config = ConfigDict(frozen=True)

    snr: float | None = None
    snr_samples: int = 0
    devices: Devices | None = None
    transmittance: float | None = None
    excess_noise: float | None = None
    efficiency: float | None = None
    channel_samples: int = 0

    def after(self, report: Report) -> "RecentChannel":
        """A batch that lost a stretch or a frame says little of the next one."""
        samples = report.reconciled_samples
        if report.state != "done" or report.discarded_ranges or not report.snr:
            return self
        error = 2 * math.sqrt((1 + report.snr) / report.snr / min(samples, self.snr_samples or samples))  # of ln(snr)
        is_steady = bool(self.snr and abs(math.log(report.snr / self.snr)) < _JUMP * error)
        old = max(min(self.snr_samples * is_steady, _SNR_MEMORY - samples), 0)
        changes: dict[str, object] = {"snr": _mean(self.snr, old, report.snr, samples), "snr_samples": old + samples}
        if report.channel and report.calibration and report.efficiency:
            old = max(min(self.channel_samples, _CHANNEL_MEMORY - samples), 0)
            changes |= {
                "devices": Devices.worst_within(report.calibration),
                "transmittance": _mean(self.transmittance, old * is_steady, report.channel.transmittance, samples),
                "excess_noise": _mean(self.excess_noise, old, report.channel.excess_noise, samples),
                "efficiency": _mean(self.efficiency, old, report.efficiency, samples),
                "channel_samples": old + samples,
            }
        return self.model_copy(update=changes)

    def block_sizes(self) -> tuple[int | None, int | None]:
        """Powers of two: the least that is expected to give a secret, and the least that gives most of the rate."""
        if not (self.devices and self.transmittance and self.efficiency) or self.excess_noise is None:
            return None, None
        return _block_sizes(self.devices, self.transmittance, max(self.excess_noise, 0), min(self.efficiency, 1))


def _mean(old: float | None, old_weight: int, new: float, new_weight: int) -> float:
    return ((old or 0) * old_weight + new * new_weight) / (old_weight + new_weight)


@lru_cache(maxsize=256)
def _block_sizes(
    devices: Devices, transmittance: float, excess_noise: float, efficiency: float
) -> tuple[int | None, int | None]:
    link = devices.across(transmittance, excess_noise)
    rates = {size: key_rate(link, efficiency, size).key_rate for size in _BLOCK_SIZES}
    giving = [size for size, rate in rates.items() if rate]
    enough = (size for size in giving if rates[size] >= _ADVISED_SHARE * rates[MAX_BLOCK_SAMPLES])
    return min(giving, default=None), min(enough, default=None)
