"""The state of a batch that follows from its recorded exchanges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.bits import Words, word_count
from common.model.batch import Batch
from common.model.calibration import Calibration
from common.model.errors import CvreconError
from common.model.report import Report
from common.model.selection import Selection
from common.model.streams import Membership
from common.protocol.account import FrameAccount
from common.protocol.journal import Journal
from common.protocol.phase_loss import decode_loss
from common.protocol.preamble import Pairs, Piece, Plan, Terms
from common.protocol.records import REPLAY, account_name, exchange_names, planes_name
from common.protocol.wire import Request, RequestKind, split_reply
from common.signal.framed import Framed


class BatchState:
    def __init__(self, batch: Batch, journal: Journal) -> None:
        self.batch, self.journal = batch, journal
        self.options = batch.options
        self.calibrations: tuple[Calibration, ...] = (batch.calibration,) if batch.calibration else ()
        self.samples_per_symbol = 1
        self.membership: Membership | None = None
        self.usable = self.undisclosed = Selection.all_but(len(batch.samples), batch.excluded)
        self.pairs: list[Pairs] = []
        self.plan: Plan | None = None
        self.frames: list[Piece] = []
        self.accounts: dict[int, FrameAccount] = {}  # an account in here is never changed, only replaced
        self.steps = 0
        self.phase_loss: float | None = None
        self._preamble = Report(id=batch.id, samples=len(batch.samples))
        while (reply := journal.get(exchange_names(None, self.steps)[1])) is not None:
            self._apply(journal.get(exchange_names(None, self.steps)[0]) or b"", reply)
        for frame in range(len(self.frames)):
            if account := journal.get(account_name(frame)):
                self.accounts[frame] = FrameAccount.model_validate_json(account)

    def _apply(self, message: bytes, reply: bytes) -> None:
        """Take in a granted exchange of the preamble, which the journal holds."""
        self._take_in(message, reply)
        self._count(message)

    def _take_in(self, message: bytes, reply: bytes) -> None:
        request, reader = Request.decode(message), split_reply(reply)[1]
        if request.kind == RequestKind.OPEN:
            terms = Terms.decode(reader)
            self.options, self.calibrations = terms.options, terms.calibrations
            self.samples_per_symbol, self.membership = terms.samples_per_symbol, terms.membership
            self.usable = self.undisclosed = terms.usable()
            self._preamble.excluded_samples = self.usable.size - self.usable.count(0, self.usable.size)
        elif request.kind == RequestKind.PAIRS:
            pairs = Pairs.decode(
                reader, int.from_bytes(request.body, "little"), self.undisclosed, self.samples_per_symbol
            )
            self.pairs.append(pairs)
            self.undisclosed = self.undisclosed.without(pairs.positions)
            self._preamble.estimation_samples += len(pairs.positions)
        elif request.kind == RequestKind.PLAN:
            plan = Plan.decode(request.body, self.undisclosed, self.samples_per_symbol)
            self.frames, self.plan = plan.frames, plan
        elif request.kind == RequestKind.PHASE:
            self.phase_loss = decode_loss(request.body)
        self.steps += 1

    def _count(self, message: bytes) -> None:
        """Only once the exchange is recorded, or a restart would lower a leak that a report has shown."""
        kind = Request.decode(message).kind
        if kind in (RequestKind.PAIRS, RequestKind.PHASE):
            self._preamble.leak.feedback += 8 * len(message)
        elif kind == RequestKind.PLAN:
            self._preamble.leak.parameters += 8 * len(message)

    def new_account(self, frame: int) -> FrameAccount:
        return FrameAccount(samples=self.undisclosed.count(self.frames[frame].start, self.frames[frame].stop))

    @property
    def samples(self) -> NDArray[Any]:
        return self.batch.samples

    @property
    def may_turn(self) -> bool:
        """Under homodyne detection, neighbouring samples belong to different symbols."""
        return all(calibration.detection == "heterodyne" for calibration in self.calibrations)

    @property
    def has_published(self) -> bool:
        return bool(self.pairs)

    @property
    def is_complex(self) -> bool:
        return 2 in (self.samples_per_symbol, self.batch.samples_per_entry)

    @property
    def learnt_snr(self) -> float | None:
        """What the stream's earlier batches have made public."""
        return self.membership.snr if self.membership else None

    @property
    def is_replay(self) -> bool:
        return self.journal.get(REPLAY) is not None

    def recall_samples(self, samples: NDArray[Any]) -> None:
        if self.batch.recall and self.batch.recall(samples, self.usable, self.is_complex):
            self.journal.put({REPLAY: b""})

    def framed(self) -> Framed:
        return Framed(self.batch.samples, self.undisclosed, [(piece.start, piece.stop) for piece in self.frames])

    def verified_frames(self) -> list[int]:
        return sorted(frame for frame, account in self.accounts.items() if account.state == "verified")

    def planes(self, frame: int) -> Words:
        """One row for each bit level of the frame's symbols, lowest first."""
        return self.stored_planes(frame)

    def hidden_levels(self, frame: int) -> bytes:
        """What privacy amplification takes of a verified frame: the levels that were not disclosed."""
        hidden = [not level.disclosed for level in self.accounts[frame].levels]
        stored = self.stored_planes(frame)
        return stored[hidden[-len(stored) :]].astype("<u4", copy=False).tobytes()

    def hidden_sizes(self) -> list[int]:
        """In bytes, for each verified frame."""
        accounts = (self.accounts[frame] for frame in self.verified_frames())
        return [4 * (len(each.levels) - each.disclosed_levels) * word_count(each.samples) for each in accounts]

    def stored_planes(self, frame: int) -> Words:
        """The last rows of `planes`: at least those that the frame's opening did not disclose."""
        words = np.frombuffer(self.key_record(planes_name(frame)), np.uint32)
        return words.reshape(-1, word_count(self.accounts[frame].samples)).copy()

    def key_record(self, name: str) -> bytes:
        record = self.journal.get(name)
        if record is None:
            raise CvreconError(f"the symbols in {name} are gone from the journal", "key_erased")
        return record
