"""A stream's batches as a chart's points, of which there are few however many the batches are."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from pydantic import BaseModel, Field

from common.node.store.timeline import Reading

MOST_POINTS = 100

T = TypeVar("T")


class Point(BaseModel):
    """Batches that ended one after the other. Each figure is a mean over those that have it, by their samples."""

    id: str = Field(description="Of the last")
    time: float = Field(description="When the last ended, in seconds since 1970")
    batches: int
    failed_batches: int
    failed_frames: int
    snr: float | None
    efficiency: float | None
    samples_per_second: float | None
    transmittance: float | None
    excess_noise: float | None = Field(description="A running mean, over earlier batches too")
    excess_noise_error: float | None = Field(description="The standard error of that mean, from statistics alone")

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> "Point":
        def mean(figure: Callable[[Reading], float | None]) -> float | None:
            known = [(value, each.samples) for each in readings if (value := figure(each)) is not None]
            weight = sum(samples for _, samples in known)
            return sum(value * (samples / weight) for value, samples in known) if weight else None

        noise = next((each.noise for each in reversed(readings) if each.noise), None)
        return cls(
            id=readings[-1].id,
            time=readings[-1].ended_at,
            batches=len(readings),
            failed_batches=sum(not each.is_done for each in readings),
            failed_frames=sum(each.failed_frames for each in readings),
            snr=mean(lambda each: each.snr),
            efficiency=mean(lambda each: each.efficiency),
            samples_per_second=mean(lambda each: each.samples_per_second),
            transmittance=mean(lambda each: each.transmittance),
            excess_noise=noise.mean if noise else None,
            excess_noise_error=math.sqrt(noise.variance) if noise else None,
        )


def runs(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """At most `MOST_POINTS` stretches of one length, but for the last."""
    length = max(math.ceil(len(items) / MOST_POINTS), 1)
    return (items[start : start + length] for start in range(0, len(items), length))
