"""Hold a reply until something has happened."""

import asyncio
from collections.abc import Awaitable
from typing import Annotated, Any

from fastapi import Query, Request

from common.node.node import Node

MAX_WAIT_SECONDS = 3600

Wait = Annotated[float, Query(ge=0, allow_inf_nan=False)]


async def hold(node: Node[Any], request: Request, seconds: float, awaited: Awaitable[Any]) -> None:
    """It also ends when the node stops, or the client hangs up."""
    tasks = [asyncio.ensure_future(reason) for reason in (awaited, node.stopping.wait(), _hung_up(request))]
    try:
        await asyncio.wait(tasks, timeout=min(seconds, MAX_WAIT_SECONDS), return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _hung_up(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
