"""What a batch that is done gives: its key, which samples are in it, and its secret."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from common.kernels.arrays import Int16s
from common.kernels.cores import side_by_side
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
        key, frames = np.empty(self.report.reconciled_samples, self.plan.scheme.key_type), self.state.verified_frames()
        starts = [0, *itertools.accumulate(self.state.accounts[frame].samples for frame in frames)]

        def place(index: int) -> None:
            key[starts[index] : starts[index + 1]] = self._symbols(frames[index])

        side_by_side(place, range(len(frames)))
        return key

    def kept(self) -> NDArray[np.bool_]:
        kept = np.empty(self.report.samples, np.bool_)
        side_by_side(lambda span: np.copyto(kept[span[0] : span[1]], self._kept_flags(*span)), self._spans())
        return kept

    def write_key(self, file: IO[bytes]) -> None:
        _write_npy(file, self._key_chunks(), self.plan.scheme.key_type, self.report.reconciled_samples)

    def write_kept(self, file: IO[bytes]) -> None:
        _write_npy(file, itertools.starmap(self._kept_flags, self._spans()), np.bool_, self.report.samples)

    def secret(self) -> bytes | None:
        """None without privacy amplification, and empty where it left no room."""
        return self.hashing.secret() if self.hashing else None

    def write_hidden_levels(self, file: IO[bytes]) -> None:
        """What the batch adds to its block's hash."""
        for frame in self.state.verified_frames():
            file.write(self.state.hidden_levels(frame))

    def _symbols(self, frame: int) -> Int16s:
        return symbols_of(self.state.planes(frame), self.state.accounts[frame].samples, self.plan.scheme.is_signed)

    def _key_chunks(self) -> Iterator[NDArray[Any]]:
        for symbols in map(self._symbols, self.state.verified_frames()):
            for start in range(0, len(symbols), _CACHED_SYMBOLS):
                yield symbols[start : start + _CACHED_SYMBOLS].astype(self.plan.scheme.key_type)

    def _spans(self) -> Iterator[tuple[int, int, bool]]:
        """The whole batch, and whether each span lies in a verified frame."""
        verified = {self.state.frames[frame].start for frame in self.state.verified_frames()}
        for piece in self.plan.pieces:
            for start in range(piece.start, piece.stop, _CHUNK):
                yield start, min(start + _CHUNK, piece.stop), piece.use == Use.FRAME and piece.start in verified

    def _kept_flags(self, start: int, stop: int, is_verified: bool) -> NDArray[np.bool_]:
        return self.state.undisclosed.flags(start, stop) if is_verified else np.zeros(stop - start, np.bool_)


def _write_npy(file: IO[bytes], chunks: Iterator[NDArray[Any]], dtype: DTypeLike, size: int) -> None:
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": (size,)}
    np.lib.format.write_array_header_1_0(file, header)
    for chunk in chunks:
        file.write(chunk.view(np.uint8).data)
