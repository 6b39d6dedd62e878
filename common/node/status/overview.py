"""The link at a glance: the secret rate, the pool's stock, and how one stream has fared."""

import asyncio
import time
from typing import Any

from pydantic import BaseModel, Field

from common.model.report import Notice, State
from common.model.streams import place_of
from common.node.node import Node
from common.node.status.rate import secret_rate
from common.node.status.trend import Point, runs
from common.node.status.waiting import waiting_for
from common.node.store.checksums import StateDamaged
from common.node.store.timeline import LONE, Harvest, Reading

POOL_KEY_BITS = 256
_LISTED_SECRETS = 8


class SecretSummary(BaseModel):
    """A closed block, or a lone batch that had privacy amplification."""

    id: str = Field(description="A block's is `STREAM/K`")
    state: State
    waiting_for: Notice | None = None
    time: float = Field(description="When it ended, or until then when it was closed, in seconds since 1970")
    samples: int
    secret_bits: int | None = None
    transmittance: float | None = None
    excess_noise: float | None = None

    @classmethod
    def of(cls, harvest: Harvest) -> "SecretSummary":
        state = "failed" if harvest.secret_bits is None else "done"
        return cls.model_validate(harvest._asdict() | {"state": state, "time": harvest.ended_at})


class RatePoint(BaseModel):
    time: float
    secret_bits_per_second: float


class Pool(BaseModel):
    keys: int = Field(description="That this site can issue now. The other site issues as many")
    key_bits: int = POOL_KEY_BITS
    is_served: bool = Field(description="Whether this node has an ETSI port")


class Overview(BaseModel):
    """The fields up to `streams` are about the whole node, and the others about `stream`."""

    now: float = Field(description="By the node's clock, in seconds since 1970")
    secret_bits_per_second: float
    rates: list[RatePoint] = Field(description="That rate as it was when secrets came")
    latest_secret: SecretSummary | None
    pool: Pool
    streams: list[str] = Field(description="That have recent batches, the latest first; empty for the lone batches")
    stream: str
    latest_batch: Point | None = Field(description="The one that ended last, done or failed")
    batches: list[Point] = Field(description="Oldest first")
    blocks: list[SecretSummary] = Field(description="Over the same time, oldest first, and thinned if they are many")
    secrets: list[SecretSummary] = Field(description="The latest few, newest first, with the blocks that are running")


async def overview(node: Node[Any], stream: str | None, seconds: float) -> Overview:
    """Without `stream`, of that of the latest batch. The charts cover the `seconds` up to its latest end."""
    result = await asyncio.to_thread(_from_store, node, stream, seconds)
    ended = {each.id for each in result.secrets}
    blocks = [each for each in node.open.values() if each.entry.is_block and each.entry.is_open]
    own = [each for each in blocks if place_of(each.id)[0] == result.stream and each.id not in ended]
    result.secrets[:0] = [
        SecretSummary(
            id=block.id,
            state=block.entry.state,
            waiting_for=waiting_for(node, block),
            time=block.entry.created_at,
            samples=block.entry.report.samples,
        )
        for block in reversed(own[:_LISTED_SECRETS])
    ]
    return result


def _from_store(node: Node[Any], stream: str | None, seconds: float) -> Overview:
    (readings, harvests), now = node.store.timeline.look(), time.time()
    streams = recent_streams(readings)
    stream = next(iter(streams), LONE) if stream is None else stream
    own_readings = [each for each in readings if each.stream == stream]
    own_harvests = [each for each in harvests if each.stream == stream]
    since = max((each.ended_at for each in own_readings[-1:] + own_harvests[-1:]), default=now) - seconds
    blocks = [each for each in own_harvests if each.ended_at >= since and stream != LONE]
    lasts = [run[-1] for run in runs([at for at, each in enumerate(harvests) if each.ended_at >= since])]
    return Overview(
        now=now,
        secret_bits_per_second=secret_rate(harvests, now),
        rates=[_rate_after(harvests[: at + 1]) for at in lasts],
        latest_secret=SecretSummary.of(harvests[-1]) if harvests else None,
        pool=Pool(keys=pool_keys(node), is_served=node.settings.etsi is not None),
        streams=streams,
        stream=stream,
        latest_batch=Point.of(own_readings[-1:]) if own_readings else None,
        batches=[Point.of(run) for run in runs([each for each in own_readings if each.ended_at >= since])],
        blocks=[SecretSummary.of(run[-1]) for run in runs(blocks)],
        secrets=[SecretSummary.of(each) for each in reversed(own_harvests[-_LISTED_SECRETS:])],
    )


def _rate_after(harvests: list[Harvest]) -> RatePoint:
    moment = harvests[-1].ended_at
    return RatePoint(time=moment, secret_bits_per_second=secret_rate(harvests, moment))


def recent_streams(readings: list[Reading]) -> list[str]:
    return list(dict.fromkeys(each.stream for each in reversed(readings)))


def pool_keys(node: Node[Any]) -> int:
    """Blocking. What the ETSI port would count, without its waits for the peer."""
    if node.trust.own_problem or node.trust.peer_problem:
        return 0
    try:
        return node.store.pool.count(POOL_KEY_BITS // 8)
    except StateDamaged:  # the status warns of it from now on
        return 0
