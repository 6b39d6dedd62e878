"""What a batch that is done gives: its key, which samples are in it, and its secret."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from common.model.report import Report
from common.protocol.hashing import Hashing
from common.protocol.preamble import Plan, Use
from common.protocol.state import BatchState
from common.schemes.planes import symbols_of

_CHUNK = 1 << 22
_CACHED_SYMBOLS = 1 << 16  # so many, widened, are written before they leave the processor's cache


@dataclass(frozen=True)
class Results:
    state: BatchState
    plan: Plan
    report: Report
    hashing: Hashing | None

    def key(self) -> NDArray[Any]:
        return _gather(self._key_chunks(), self.plan.scheme.key_type, self.report.reconciled_samples)

    def kept(self) -> NDArray[np.bool_]:
        return _gather(self._kept_chunks(), np.bool_, self.report.samples)

    def write_key(self, file: IO[bytes]) -> None:
        _write_npy(file, self._key_chunks(), self.plan.scheme.key_type, self.report.reconciled_samples)

    def write_kept(self, file: IO[bytes]) -> None:
        _write_npy(file, self._kept_chunks(), np.bool_, self.report.samples)

    def secret(self) -> bytes | None:
        """None without privacy amplification, and empty where it left no room."""
        return self.hashing.secret() if self.hashing else None

    def write_hidden_levels(self, file: IO[bytes]) -> None:
        """What the batch adds to its block's hash."""
        for frame in self.state.verified_frames():
            file.write(self.state.hidden_levels(frame))

    def _key_chunks(self) -> Iterator[NDArray[Any]]:
        state, scheme = self.state, self.plan.scheme
        for frame in state.verified_frames():
            symbols = symbols_of(state.planes(frame), state.accounts[frame].samples, scheme.is_signed)
            for start in range(0, len(symbols), _CACHED_SYMBOLS):
                yield symbols[start : start + _CACHED_SYMBOLS].astype(scheme.key_type)

    def _kept_chunks(self) -> Iterator[NDArray[np.bool_]]:
        verified = {self.state.frames[frame].start for frame in self.state.verified_frames()}
        for piece in self.plan.pieces:
            for start in range(piece.start, piece.stop, _CHUNK):
                flags = self.state.undisclosed.flags(start, min(start + _CHUNK, piece.stop))
                yield flags if piece.use == Use.FRAME and piece.start in verified else np.zeros_like(flags)


def _gather(chunks: Iterator[NDArray[Any]], dtype: DTypeLike, size: int) -> NDArray[Any]:
    whole, at = np.empty(size, dtype), 0
    for chunk in chunks:
        whole[at : at + len(chunk)] = chunk
        at += len(chunk)
    return whole


def _write_npy(file: IO[bytes], chunks: Iterator[NDArray[Any]], dtype: DTypeLike, size: int) -> None:
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": (size,)}
    np.lib.format.write_array_header_1_0(file, header)
    for chunk in chunks:
        file.write(chunk.view(np.uint8).data)
