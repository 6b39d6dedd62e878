"""Whether the link keeps breaking, which each reconnection would otherwise hide."""

import logging
import time
from collections import deque
from collections.abc import Callable

from common.model.report import Notice
from common.node.logs import log

_BREAKS = 3  # in a row, each after a short life
# In units of stall_timeout_seconds:
_SHORT_LIFE = 30
_SHORTEST_CALM = 3


class Stability:
    def __init__(self, patience: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._patience, self._clock = patience, clock
        self._lives: deque[float] = deque(maxlen=_BREAKS)
        self._connected, self._changed_at = False, clock()

    def note(self, connected: bool) -> None:
        if connected == self._connected:
            return
        was_unstable, lasted = self.problem is not None, self._clock() - self._changed_at
        if lasted > _SHORT_LIFE * self._patience or (len(self._lives) == _BREAKS and not was_unstable):
            self._lives.clear()
        elif not connected:
            self._lives.append(lasted)
        self._connected, self._changed_at = connected, self._clock()
        if not was_unstable and (problem := self.problem):
            log(problem.code, logging.WARNING, message=problem.message)

    @property
    def problem(self) -> Notice | None:
        """It stays until a link has clearly outlived those that broke."""
        if len(self._lives) < _BREAKS:
            return None
        longest = max(self._lives)
        if self._clock() - self._changed_at > max(_SHORTEST_CALM * self._patience, 2 * longest):
            return None
        message = f"the link keeps breaking: none of the last {_BREAKS} connections lasted over {longest:.1f} s"
        return Notice(code="link_unstable", message=message)
