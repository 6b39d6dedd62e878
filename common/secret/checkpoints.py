"""Keeps a hash's accumulator and its count of absorbed tiles, so that it can go on after a kill."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import xxhash

from common.secret.convolution import Bits

PIECE_BYTES = 1 << 24
_PROGRESS = "hash/progress"
_COUNT_BYTES = 8


class Checkpoints(Protocol):
    """Where one hash keeps its progress, which is as secret as its result. Names start with "hash/"."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, records: Mapping[str, bytes]) -> None:
        """Store all of them or none, durably."""


class Progress:
    """The records hold plain bits of the output, so they suit any CPU. `job` names the strings and the tiles."""

    def __init__(self, checkpoints: Checkpoints, job: bytes, output: Bits) -> None:
        self._checkpoints, self._job, self._output = checkpoints, job, output

    def save(self, tiles: int, start: int, stop: int) -> None:
        """Bytes start to stop - 1 of the output have changed since the last save, and those after them never did."""
        pieces = range(start // PIECE_BYTES, -(-stop // PIECE_BYTES))
        records = {_name(index): self._piece(index).tobytes() for index in pieces}
        counts = tiles.to_bytes(_COUNT_BYTES, "little") + pieces.stop.to_bytes(_COUNT_BYTES, "little")
        # In one transaction: a tile that is absorbed twice cancels, at both sites alike.
        self._checkpoints.put(records | {_PROGRESS: counts + self._checksum(counts, pieces.stop)})

    def restore(self) -> int:
        """Fill the output, and return the count of tiles in it: none if the records are damaged or another job's."""
        record = self._checkpoints.get(_PROGRESS)
        if record is None:
            return 0
        counts, checksum = record[: 2 * _COUNT_BYTES], record[2 * _COUNT_BYTES :]
        pieces = min(int.from_bytes(counts[_COUNT_BYTES:], "little"), -(-self._output.size // PIECE_BYTES))
        for index in range(pieces):
            stored, piece = self._checkpoints.get(_name(index)), self._piece(index)
            if stored is not None and len(stored) == piece.size:
                piece[:] = np.frombuffer(stored, np.uint8)
        if checksum == self._checksum(counts, pieces):
            return int.from_bytes(counts[:_COUNT_BYTES], "little")
        self._output[:] = 0
        return 0

    def _piece(self, index: int) -> Bits:
        return self._output[index * PIECE_BYTES : (index + 1) * PIECE_BYTES]

    def _checksum(self, counts: bytes, pieces: int) -> bytes:
        digest = xxhash.xxh3_128(self._job + counts)
        digest.update(self._output[: pieces * PIECE_BYTES].data)
        return digest.digest()


def _name(index: int) -> str:
    return f"hash/output/{index}"
