"""Take a binary message apart. All numbers are little-endian."""

import struct
from typing import Any

from common.kernels import bits
from common.model.errors import ProtocolError


class Reader:
    """Reads a message from the front, and refuses one that is too short or too long."""

    def __init__(self, message: bytes) -> None:
        self._rest = memoryview(message)

    @property
    def remaining(self) -> int:
        return len(self._rest)

    def take(self, count: int) -> memoryview:
        if count > len(self._rest):
            raise ProtocolError("a message ends too soon")
        taken, self._rest = self._rest[:count], self._rest[count:]
        return taken

    def rest(self) -> memoryview:
        return self.take(self.remaining)

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("<" + layout, self.take(struct.calcsize("<" + layout)))

    def words(self, bit_count: int) -> bits.Words:
        return bits.from_bytes(self.take((bit_count + 7) // 8), bit_count)

    def finish(self) -> None:
        if self.remaining:
            raise ProtocolError(f"a message has {self.remaining} bytes too many")
