"""The gauges that come from the store. They are set for each scrape."""

import asyncio
import contextlib
import math
import sqlite3
import time
from typing import Any

from common.node.metrics import LinkFigures, StreamFigures
from common.node.node import Node
from common.node.status.overview import pool_keys, recent_streams
from common.node.status.rate import secret_rate
from common.node.store.checksums import StateDamaged
from common.node.store.timeline import Reading

MOST_STREAMS = 8  # that have series, which bounds the number of those


async def link_figures(node: Node[Any]) -> LinkFigures:
    """A store that cannot be read leaves them unknown, for that is when the other metrics are needed most."""
    with contextlib.suppress(StateDamaged, sqlite3.OperationalError):
        return await asyncio.to_thread(_read, node)
    return LinkFigures()


def _read(node: Node[Any]) -> LinkFigures:
    readings, harvests = node.store.timeline.look()
    return LinkFigures(
        secret_bits_per_second=secret_rate(harvests, time.time()),
        latest_secret_at=next((each.ended_at for each in reversed(harvests) if each.secret_bits), math.nan),
        pool_keys=pool_keys(node),
        streams=tuple(_of_stream(node, name, readings) for name in recent_streams(readings)[:MOST_STREAMS]),
    )


def _of_stream(node: Node[Any], name: str, readings: list[Reading]) -> StreamFigures:
    measured = next((each for each in reversed(readings) if each.stream == name and each.noise), None)
    noise, stream = measured.noise if measured else None, node.store.streams.get(name)
    so_far = stream.so_far if stream else None
    return StreamFigures(
        name=name,
        open_block_samples=so_far.samples if so_far else 0 if stream else None,
        open_block_progress=so_far.samples / so_far.block_samples if so_far else 0 if stream else None,
        transmittance=measured.transmittance if measured else None,
        excess_noise=noise.mean if noise else None,
        excess_noise_error=math.sqrt(noise.variance) if noise else None,
    )
