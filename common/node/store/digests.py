"""The keyed digests by which the ledger knows an upload, or samples, when they come again.

Equal data must give equal digests. Two that agree by mistake only turn a new batch away, so the bulk goes through XXH3,
and only the result through the HMAC. Earlier releases put it all through the HMAC: a chain, for one core alone.
"""

import hmac
from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray
from xxhash import xxh3_128

from common.kernels.cores import side_by_side
from common.samples import fingerprint_chunks

_BYTES, _CHAINED_BYTES = 16, 32
_PIECE = 1 << 20  # samples; the stored digests depend on it


def is_chained(digest: object) -> bool:
    """A damaged row may hold anything."""
    return isinstance(digest, bytes) and len(digest) == _CHAINED_BYTES


class Digests:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def of_upload(self, checksum: int, terms: Iterable[str]) -> bytes:
        """From the checksum of its body."""
        return self.chain("upload", *terms, str(checksum)).digest()[:_BYTES]

    def of_samples(self, values: NDArray[Any]) -> bytes:
        """The same for the same values, whatever their type."""

        def of_piece(start: int) -> str:
            digest = xxh3_128()
            for chunk in fingerprint_chunks(values[start : start + _PIECE]):
                digest.update(chunk)
            return digest.hexdigest()

        return self.chain("pieces", *side_by_side(of_piece, range(0, len(values), _PIECE))).digest()[:_BYTES]

    def chained(self, label: str, values: NDArray[Any]) -> bytes:
        digest = self.chain(label)
        for chunk in fingerprint_chunks(values):
            digest.update(chunk)
        return digest.digest()

    def chain(self, *labels: str) -> hmac.HMAC:
        return hmac.new(self._key, "".join(label + "\0" for label in labels).encode(), "sha256")
