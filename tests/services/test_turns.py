"""How many batches and frames Bob runs at once."""

import asyncio

import pytest

from bob_service.node.turns import Turns


async def most_at_once(take, samples):
    running, most = [], 0

    async def run():
        nonlocal most
        async with take(samples):
            running.append(None)
            most = max(most, len(running))
            await asyncio.sleep(0)
            running.pop()

    await asyncio.gather(*(run() for _ in range(300)))
    return most


@pytest.mark.parametrize(
    ("workers", "samples", "batches", "frames"),
    [(1, 2**30, 2, 4), (2, 2**21, 4, 8), (2, 1000, 32, 64), (16, 2**26, 6, 64)],
)
def test_the_limits_follow_the_workers(workers, samples, batches, frames):
    turns = Turns(lambda: workers)
    assert asyncio.run(most_at_once(turns.of_batch, samples)) == batches
    assert asyncio.run(most_at_once(turns.of_frame, samples)) == frames
