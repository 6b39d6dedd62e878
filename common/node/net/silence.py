"""Whether the link is alive. Its pings cannot tell: on a slow link they queue behind data.

So both ends ping without waiting for an answer, and take any byte that arrives for a sign of life.
"""

import asyncio
from collections.abc import Callable

from common.node.site.tls import MeteredTls

_LOOKS = 8  # within the patience
_LONGEST_PING_INTERVAL_SECONDS = 5  # the other site may be less patient than this one


def ping_interval(patience: float) -> float:
    return min(patience / 4, _LONGEST_PING_INTERVAL_SECONDS)


def watch_silence(transport: asyncio.BaseTransport, patience: float, give_up: Callable[[], None]) -> None:
    """Call `give_up` once no byte has come for `patience` seconds, unless the socket is closed by then."""
    tls: MeteredTls = transport.get_extra_info("ssl_object")
    raw, loop = transport.get_extra_info("socket"), asyncio.get_running_loop()

    # Looks are counted rather than seconds, so that a pause of this process is not held against the other end.
    def look(received: int, silent_looks: int) -> None:
        if raw is None or raw.fileno() < 0:
            return
        silent_looks = silent_looks + 1 if tls.bytes_received == received else 0
        if silent_looks < _LOOKS:
            loop.call_later(patience / _LOOKS, look, tls.bytes_received, silent_looks)
        else:
            give_up()

    look(-1, 0)
