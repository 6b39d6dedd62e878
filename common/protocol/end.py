"""What the two ends have in common: the record of a batch, its report and its key."""

import time
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from common.kernels.bits import Words, word_count
from common.model.batch import Batch
from common.model.calibration import Calibration
from common.model.errors import CvreconError
from common.model.report import Notice, Report, State
from common.model.selection import Selection
from common.protocol.account import FrameAccount
from common.protocol.amplification import HASHED, Amplification
from common.protocol.journal import Journal
from common.protocol.preamble import Pairs, Piece, Plan, Terms, Use
from common.protocol.tally import tally
from common.protocol.verification import TAG_BYTES
from common.protocol.wire import Request, RequestKind, split_reply
from common.schemes.planes import symbols_of
from common.signal.framed import Framed

_REPLAY = "replay"
_CHUNK = 1 << 22
_CACHED_SYMBOLS = 1 << 16  # so many, widened, are written before they leave the processor's cache


def exchange_names(frame: int | None, step: int) -> tuple[str, str]:
    """Where a request and its reply are recorded. `frame` is None for the batch as a whole."""
    scope = "batch" if frame is None else f"frame/{frame}"
    return f"{scope}/request/{step}", f"{scope}/reply/{step}"


def account_name(frame: int) -> str:
    return f"frame/{frame}/account"


def planes_name(frame: int) -> str:
    return f"frame/{frame}/planes"


class End:
    """The state that follows from the recorded exchanges. Alice and Bob each hold their own."""

    def __init__(self, batch: Batch, journal: Journal) -> None:
        self.batch, self.journal = batch, journal
        self.options = batch.options
        self.calibrations: tuple[Calibration, ...] = (batch.calibration,) if batch.calibration else ()
        self.samples_per_symbol = 1
        self.usable = self.undisclosed = Selection.all_but(len(batch.samples), batch.excluded)
        self.pairs: list[Pairs] = []
        self.plan: Plan | None = None
        self.frames: list[Piece] = []
        self.accounts: dict[int, FrameAccount] = {}  # an account in here is never changed, only replaced
        self.steps = 0
        self._preamble = Report(id=batch.id, samples=len(batch.samples))
        self._started: float | None = None
        final = journal.get("report")
        self._final = Report.model_validate_json(final) if final else None
        while (reply := journal.get(exchange_names(None, self.steps)[1])) is not None:
            self._apply(journal.get(exchange_names(None, self.steps)[0]) or b"", reply)
        for frame in range(len(self.frames)):
            if account := journal.get(account_name(frame)):
                self.accounts[frame] = FrameAccount.model_validate_json(account)
        self.amplification = Amplification(self)

    def _apply(self, message: bytes, reply: bytes) -> None:
        """Take in a granted exchange of the preamble."""
        request, reader = Request.decode(message), split_reply(reply)[1]
        if request.kind == RequestKind.OPEN:
            terms = Terms.decode(reader)
            self.options, self.calibrations = terms.options, terms.calibrations
            self.samples_per_symbol = terms.samples_per_symbol
            self.usable = self.undisclosed = terms.usable()
        elif request.kind == RequestKind.PAIRS:
            pairs = Pairs.decode(
                reader, int.from_bytes(request.body, "little"), self.undisclosed, self.samples_per_symbol
            )
            self.pairs.append(pairs)
            self.undisclosed = self.undisclosed.without(pairs.positions)
            self._preamble.estimation_samples += len(pairs.positions)
            self._preamble.leak.feedback += 8 * len(message)
        elif request.kind == RequestKind.PLAN:
            plan = Plan.decode(request.body, self.undisclosed, self.samples_per_symbol)
            self.frames, self.plan = plan.frames, plan
            self._preamble.leak.parameters += 8 * len(message)
        self.steps += 1

    def _start_clock(self) -> None:
        self._started = self._started or time.monotonic()

    def _seconds(self) -> float:
        return time.monotonic() - self._started if self._started else 0.0

    def new_account(self, frame: int) -> FrameAccount:
        return FrameAccount(samples=self.undisclosed.count(self.frames[frame].start, self.frames[frame].stop))

    @property
    def has_published(self) -> bool:
        return bool(self.pairs)

    @property
    def is_complex(self) -> bool:
        return 2 in (self.samples_per_symbol, self.batch.samples_per_entry)

    @property
    def is_replay(self) -> bool:
        return self.journal.get(_REPLAY) is not None

    def recall_samples(self) -> None:
        if self.batch.recall and self.batch.recall(self.usable, self.is_complex):
            self.journal.put({_REPLAY: b""})

    def framed(self) -> Framed:
        return Framed(self.batch.samples, self.undisclosed, [(piece.start, piece.stop) for piece in self.frames])

    def report(self) -> Report:
        return self._final or self._report("running" if self.steps else "waiting")

    def _report(self, state: State, error: Notice | None = None) -> Report:
        """No frame of a failed batch is in a key, so all that was published then counts as discarded."""
        changes = {"state": state, "error": error, "profile": self.options.profile, "seconds": self._seconds()}
        report = self._preamble.model_copy(deep=True, update=changes)
        report.calibration = next(iter(self.calibrations), None)
        self.amplification.count(report)
        return self.amplification.describe(tally(report, self.plan, dict(self.accounts), self.options.snr))

    def _failure(self, error: Notice) -> Report:
        return self._report("failed", error)

    def verified_frames(self) -> list[int]:
        return sorted(frame for frame, account in self.accounts.items() if account.state == "verified")

    def planes(self, frame: int) -> Words:
        """One row for each bit level of the frame's symbols, lowest first."""
        return self.stored_planes(frame)

    def stored_planes(self, frame: int) -> Words:
        """The last rows of `planes`: at least those that the frame's opening did not disclose."""
        words = np.frombuffer(self._symbols_record(planes_name(frame)), np.uint32)
        return words.reshape(-1, word_count(self.accounts[frame].samples)).copy()

    def _symbols_record(self, name: str) -> bytes:
        record = self.journal.get(name)
        if record is None:
            raise CvreconError(f"the symbols in {name} are gone from the journal", "key_erased")
        return record

    def key_chunks(self) -> Iterator[NDArray[Any]]:
        scheme = self._done_plan().scheme
        for frame in self.verified_frames():
            symbols = symbols_of(self.planes(frame), self.accounts[frame].samples, scheme.is_signed)
            for start in range(0, len(symbols), _CACHED_SYMBOLS):
                yield symbols[start : start + _CACHED_SYMBOLS].astype(scheme.key_type)

    def kept_chunks(self) -> Iterator[NDArray[np.bool_]]:
        verified = {self.frames[frame].start for frame in self.verified_frames()}
        for piece in self._done_plan().pieces:
            for start in range(piece.start, piece.stop, _CHUNK):
                flags = self.undisclosed.flags(start, min(start + _CHUNK, piece.stop))
                yield flags if piece.use == Use.FRAME and piece.start in verified else np.zeros_like(flags)

    def key(self) -> NDArray[Any]:
        return _gather(self.key_chunks(), self._done_plan().scheme.key_type, self.report().reconciled_samples)

    def kept(self) -> NDArray[np.bool_]:
        return _gather(self.kept_chunks(), np.bool_, self.undisclosed.size)

    def write_key(self, file: IO[bytes]) -> None:
        _write_npy(file, self.key_chunks(), self._done_plan().scheme.key_type, self.report().reconciled_samples)

    def write_kept(self, file: IO[bytes]) -> None:
        _write_npy(file, self.kept_chunks(), np.bool_, self.undisclosed.size)

    def secret(self) -> bytes | None:
        """None without privacy amplification, and empty where it left no room."""
        report = self.report()
        if not report.secret_bits:
            return None if report.secret_bits is None else b""
        return self._symbols_record(HASHED)[:-TAG_BYTES]

    def _done_plan(self) -> Plan:
        if self.plan is None or self._final is None or self._final.state != "done":
            raise CvreconError(f"batch {self.batch.id} has no key", "not_done")
        return self.plan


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
