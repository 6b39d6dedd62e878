"""How many connections a port may hold, given the settings and the process's limit on open files."""

import resource
from dataclasses import dataclass

from common.model.report import Notice
from common.node.site.settings import Settings

_FEWEST_HANDSHAKES = 128
_FILES_PER_SOCKET = 2  # half of the descriptors are left for uploads, journals and results


@dataclass(frozen=True)
class Capacity:
    handshakes: int
    connections: int  # past their handshake
    served: int  # the connections above this leave room for health checks and the peer
    shortage: Notice | None


def claim_capacity(settings: Settings) -> Capacity:
    """Raises the soft limit on open files as far as needed. Under a lower hard limit, each port gets less."""
    wanted = settings.max_connections
    handshakes, connections = max(wanted, _FEWEST_HANDSHAKES), 2 * wanted + 16
    needed = _FILES_PER_SOCKET * (2 if settings.etsi else 1) * (handshakes + connections)
    granted = _claim_descriptors(needed)
    handshakes, connections = (max(2, count * granted // needed) for count in (handshakes, connections))
    served = min(wanted, connections * 3 // 4)
    message = f"the limit of {granted:,} open files allows {served:,} of max_connections; raise it to {needed:,}"
    shortage = Notice(code="few_descriptors", message=message) if served < wanted else None
    return Capacity(handshakes, connections, served, shortage)


def _claim_descriptors(needed: int) -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return needed
    granted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (granted, hard))
    except (OSError, ValueError):  # the kernel has a ceiling of its own
        return soft
    return granted
