"""The latest batches and secrets in the order of their ends, as a few numbers each, so that no look parses reports."""

import threading
from collections import deque
from typing import NamedTuple

from common.model.calibration import ends
from common.model.report import Report
from common.model.streams import place_of
from common.node.store.ledger import Entry, Ledger

KEPT = 5000  # of batches, and of secrets
LONE = ""  # in the place of a stream's name
_WANTED_ERROR = 0.002  # of the smoothed excess noise, in shot-noise units


class SmoothedNoise(NamedTuple):
    """A running mean of excess noise, over just enough samples to bring its standard error to `_WANTED_ERROR`."""

    mean: float = 0.0
    variance: float = 0.0
    samples: float = 0.0

    def after(self, report: Report) -> "SmoothedNoise":
        if not (report.channel and report.calibration and report.snr and (samples := report.reconciled_samples)):
            return self
        # Referred to the channel's input, all noise together is Va / SNR, and n samples know it to sqrt(2 / n).
        variance = 2 * (ends(report.calibration.va)[1] / report.snr) ** 2 / samples
        old = max(min(self.samples, samples * (variance / _WANTED_ERROR**2 - 1)), 0)
        share = samples / (old + samples)
        return SmoothedNoise(
            self.mean + share * (report.channel.excess_noise - self.mean),
            (1 - share) ** 2 * self.variance + share**2 * variance,
            old + samples,
        )


class Reading(NamedTuple):
    """A batch that has ended. `noise` is its stream's, up to and with it."""

    id: str
    stream: str
    ended_at: float
    is_done: bool
    samples: int
    snr: float | None
    efficiency: float | None
    samples_per_second: float | None
    failed_frames: int
    transmittance: float | None
    noise: SmoothedNoise | None


class Harvest(NamedTuple):
    """A block that has ended, or a lone batch that had privacy amplification. `secret_bits` is None if it failed."""

    id: str
    stream: str
    began_at: float
    ended_at: float
    samples: int
    secret_bits: int | None
    transmittance: float | None
    excess_noise: float | None


class Timeline:
    """Thread-safe. It reads the ledger only when it is looked at, and then only what has ended since the last look."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lock = threading.Lock()
        self._unread: deque[str] = deque(maxlen=KEPT)
        self._loaded: set[str] | None = None
        self._readings: deque[Reading] = deque(maxlen=KEPT)
        self._harvests: deque[Harvest] = deque(maxlen=KEPT)
        self._noises: dict[str, SmoothedNoise] = {}

    def note_end(self, its_id: str) -> None:
        self._unread.append(its_id)

    def look(self) -> tuple[list[Reading], list[Harvest]]:
        """Blocking. Oldest first."""
        with self._lock:
            loaded, self._loaded = self._loaded, None  # so that after a fault, the next look starts afresh
            if loaded is None or len(self._unread) == KEPT:
                loaded = self._load()
            unread = [self._unread.popleft() for _ in range(len(self._unread))]
            self._add([its_id for its_id in unread if its_id not in loaded])
            self._loaded = loaded
            return list(self._readings), list(self._harvests)

    def _load(self) -> set[str]:
        for held in (self._unread, self._readings, self._harvests, self._noises):
            held.clear()
        ids = self._ledger.latest_ended(KEPT)
        self._add(ids)
        return set(ids)

    def _add(self, ids: list[str]) -> None:
        for entry in filter(None, map(self._ledger.get, ids)):
            report = entry.report
            if not entry.is_block:
                self._readings.append(self._reading(entry, report))
            if entry.is_block or report.secret_bits is not None:
                self._harvests.append(self._harvest(entry, report))

    def _reading(self, entry: Entry, report: Report) -> Reading:
        stream, is_done = report.stream or LONE, report.state == "done"
        noise = self._noises[stream] = self._noises.get(stream, SmoothedNoise()).after(report)
        if len(self._noises) > KEPT:  # a batch that never ran may name any stream
            del self._noises[next(iter(self._noises))]
        return Reading(
            id=entry.id,
            stream=stream,
            ended_at=entry.ended_at or entry.created_at,
            is_done=is_done,
            samples=report.samples,
            snr=report.snr,
            efficiency=report.efficiency if is_done else None,
            samples_per_second=report.samples / report.seconds if is_done and report.seconds else None,
            failed_frames=report.frames.failed,
            transmittance=report.channel.transmittance if report.channel else None,
            noise=noise if report.channel and noise.samples else None,
        )

    def _harvest(self, entry: Entry, report: Report) -> Harvest:
        first_upload = self._ledger.first_arrival(entry.id) if entry.is_block else None
        return Harvest(
            id=entry.id,
            stream=place_of(entry.id)[0] if entry.is_block else LONE,
            began_at=first_upload or entry.created_at,
            ended_at=entry.ended_at or entry.created_at,
            samples=report.samples,
            secret_bits=report.secret_bits,
            transmittance=report.channel.transmittance if report.channel else None,
            excess_noise=report.channel.excess_noise if report.channel else None,
        )
