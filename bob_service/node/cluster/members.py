"""A Dask scheduler and worker, set up to hold key material: TLS, no dashboard, and nothing on disk."""

import asyncio
import signal
import tempfile
from collections.abc import Coroutine
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask.config
import distributed

from bob_service.node.cluster.access import scheduler_address, security_for
from common.kernels.gpu.workers import CardWorkers, decoders_of, using
from common.model.errors import InputError
from common.node.device import card_for

_CONFIG = {
    "distributed.scheduler.worker-ttl": "30s",  # a silent worker's frames go to another after this
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
# Dask always opens an HTTP port. With no routes, and on loopback, it serves nothing.
_NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def run_scheduler(address: str, credential: Path) -> None:
    address = scheduler_address(address)
    parts, security = urlsplit(address), security_for(address, credential)

    async def serve() -> None:
        scheduler = distributed.Scheduler(
            protocol=parts.scheme, host=parts.hostname, port=parts.port, security=security, **_NO_DASHBOARD
        )
        try:
            await scheduler
        except RuntimeError as error:
            raise InputError(f"cannot listen at {address}: {error.__cause__}", "cannot_listen") from None
        async with scheduler:
            await scheduler.finished()

    _until_signal(serve())


def run_worker(address: str, credential: Path, threads: int, device: str = "auto") -> None:
    address = scheduler_address(address)
    security, card = security_for(address, credential), card_for(device)

    async def serve() -> None:
        while True:  # a Dask worker closes when it loses its scheduler, and a new one waits for it
            pool = CardWorkers(threads, "decode", card) if card else None
            with using(card), tempfile.TemporaryDirectory(prefix="cvrecon-") as folder:
                # Results in a plain dict, with no memory limit, are never spilled to disk.
                async with distributed.Worker(
                    address,
                    nthreads=decoders_of(pool) if pool else threads,
                    executor=pool,
                    security=security,
                    data={},
                    memory_limit=0,
                    local_directory=folder,
                    **_NO_DASHBOARD,
                ) as worker:
                    await worker.finished()

    _until_signal(serve())


def _until_signal(serve: Coroutine[Any, Any, None]) -> None:
    async def main() -> None:
        task = asyncio.create_task(serve)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    with dask.config.set(_CONFIG):
        asyncio.run(main())
