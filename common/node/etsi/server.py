"""The ETSI port: a second server in a node's process, which requires a client certificate."""

import asyncio
from typing import Any

from common.node.etsi.app import create_etsi_app
from common.node.net.capacity import Capacity
from common.node.net.port import Port
from common.node.node import Node
from common.node.site.credentials import Credentials

_CATCH_UP_SECONDS = 3


def etsi_port(node: Node[Any], capacity: Capacity) -> Port:
    settings = node.settings
    assert settings.etsi is not None
    credentials = Credentials(settings, node.warnings, settings.etsi.client_ca_file or settings.ca_file)

    async def catch_up() -> None:
        endings = [asyncio.create_task(batch.ended.wait()) for batch in node.open.values() if batch.end is not None]
        if endings:
            await asyncio.wait(endings, timeout=_CATCH_UP_SECONDS)
            for ending in endings:
                ending.cancel()

    app = create_etsi_app(settings, node.secrets.pool, catch_up)
    return Port(node, app, settings.etsi.listen_address, credentials, capacity)
