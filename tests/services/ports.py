"""Ports for servers that tests start, safe from other workers and other runs."""

import contextlib
import itertools
import os
import socket
from collections import deque

# Below the ports that the system hands out, so that nothing takes one while its node starts or restarts.
_PORTS = range(20_000, 32_000)
_MOST_CLAIMS = 128

_candidates = itertools.islice(itertools.cycle(_PORTS), os.getpid() * _MOST_CLAIMS % len(_PORTS), None)
_claims = deque()


def free_ports(count):
    return [_claim_port() for _ in range(count)]


def _claim_port():
    """The UDP port of the same number is held as a lock, which other processes see and which ends with this one."""
    if len(_claims) == _MOST_CLAIMS:
        _claims.popleft().close()
    claim = socket.socket(type=socket.SOCK_DGRAM)
    for port in itertools.islice(_candidates, len(_PORTS)):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            claim.bind(("127.0.0.1", port))
            _claims.append(claim)
            return port
    claim.close()
    raise OSError(f"no port is free in {_PORTS}")
