"""The state of a batch that follows from its recorded exchanges."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from common.kernels.bits import Words, word_count
from common.model import masks
from common.model.batch import Batch
from common.model.calibration import Calibration
from common.model.errors import CvreconError, ProtocolError
from common.model.reader import Reader
from common.model.report import Report
from common.model.selection import Selection
from common.model.streams import Membership
from common.protocol.account import FrameAccount
from common.protocol.alignment import Alignment
from common.protocol.journal import Journal
from common.protocol.phase_loss import decode_loss
from common.protocol.preamble import Pairs, Piece, Plan, Sifting, Site, Terms
from common.protocol.records import REPLAY, account_name, exchange_names, planes_name
from common.protocol.wire import Request, RequestKind, split_reply
from common.signal.bases import Fault
from common.signal.framed import Framed
from common.signal.rows import Sifted, Turn, centre_of


class BatchState:
    """`batch` has the samples as the protocol takes them: at Bob in Alice's order, and at a transmitter sifted.

    `unsifted` are those that a transmitter sifts, in the same order.
    """

    site: ClassVar[Site]

    def __init__(self, batch: Batch, journal: Journal) -> None:
        self.batch, self.handed_in, self.journal = batch, batch, journal
        self.terms = Terms(len(batch.samples), batch.options, b"")
        self.sifting: Sifting | None = None
        self.unsifted: NDArray[Any] | None = None
        self.alignment: Alignment | None = None
        self.bases_fault = Fault.NONE
        self.paired_places = np.zeros(0, np.int64)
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
            self.terms = terms = Terms.decode(reader)
            self.options, self.calibrations = terms.options, terms.calibrations
            self.samples_per_symbol, self.membership = terms.samples_per_symbol, terms.membership
            self.usable = self.undisclosed = terms.usable()
            self._preamble.samples, self.sifting = terms.samples, terms.sifting()
            self._preamble.masked_bits += 8 * len(terms.packed_bases)
            self._arrange(Alignment.as_handed_in(terms.samples))
        elif request.kind == RequestKind.PAIRS:
            self._take_pairs(reader, int.from_bytes(request.body, "little"))
        elif request.kind == RequestKind.ALIGN:
            self._take_alignment(self.decode_alignment(request.body), reader)
        elif request.kind == RequestKind.PLAN:
            plan = Plan.decode(request.body, self.undisclosed, self.samples_per_symbol)
            self.frames, self.plan = plan.frames, plan
        elif request.kind == RequestKind.PHASE:
            self.phase_loss = decode_loss(request.body)
        self.steps += 1

    def _take_pairs(self, reader: Reader, count: int) -> None:
        if self.pairs_are_unsifted:
            pairs = Pairs.decode(reader, 2 * count, masks.both_quadratures(self.undisclosed), 2)
            places = pairs.positions[::2] // 2
        else:
            pairs = Pairs.decode(reader, count, self.undisclosed, self.samples_per_symbol)
            places = pairs.positions
        self.pairs.append(pairs)
        self.paired_places = np.append(self.paired_places, places)
        self.undisclosed = self.undisclosed.without(places)
        self._preamble.estimation_samples += count

    def decode_alignment(self, body: bytes) -> Alignment:
        return Alignment.decode(body, self.terms.samples, self.sifting is not None, self.terms.lag_step)

    def _take_alignment(self, alignment: Alignment, reader: Reader) -> None:
        (fault,), terms = reader.unpack("B"), replace(self.terms, packed_exclusions=bytes(reader.rest()))
        own = self.own_terms.excluded()
        if fault not in tuple(Fault) or not terms.excludes(alignment.moved_mask(own) if self.site == "bob" else own):
            raise ProtocolError("the reply to the alignment is not valid, or leaves out exclusions")
        if self.pairs_are_unsifted:
            self.pairs = []
        self.terms, self.alignment, self.bases_fault = terms, alignment, Fault(fault)
        self.usable, self.phase_loss = terms.usable(), alignment.loss or None
        self.undisclosed = self.usable.without(self.paired_places)
        self._arrange(alignment)

    def _arrange(self, alignment: Alignment) -> None:
        batch, sifting = self.handed_in, self.sifting
        self._preamble.excluded_samples = self.usable.size - self.usable.total
        samples = alignment.moved(batch.samples) if self.site == "bob" else batch.samples
        if sifting and sifting.receiver != self.site:
            self.unsifted, batch = samples, replace(batch, samples_per_entry=1)
            centre = centre_of(samples, self.paired_places[self.usable.contains(self.paired_places)])
            samples = Sifted(samples, sifting.aligned(alignment), alignment.turn or Turn(), centre).as_samples()
        self.batch = replace(batch, samples=samples)

    @property
    def own_terms(self) -> Terms:
        """In the numbering of the joint ones."""
        return Terms.of(self.handed_in, self.site).matching(self.terms)

    @property
    def pairs_are_unsifted(self) -> bool:
        """A transmitting Alice discloses both quadratures until she knows which one Bob has measured."""
        return self.sifting is not None and self.sifting.receiver == "bob" and self.alignment is None

    @property
    def held_pairs(self) -> int:
        return sum(len(pairs.positions) for pairs in self.pairs) // (2 if self.pairs_are_unsifted else 1)

    def _count(self, message: bytes) -> None:
        """Only once the exchange is recorded, or a restart would lower a leak that a report has shown."""
        kind = Request.decode(message).kind
        if kind in (RequestKind.PAIRS, RequestKind.PHASE, RequestKind.ALIGN):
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
        return not self.sifting and all(calibration.detection == "heterodyne" for calibration in self.calibrations)

    @property
    def is_round(self) -> bool:
        """Whether this site's I and Q need one scale: under two, turning them would stretch them, and the amplitude."""
        transmits_in = "reverse" if self.site == "bob" else "direct"
        return self.may_turn and any(calibration.direction == transmits_in for calibration in self.calibrations)

    @property
    def has_published(self) -> bool:
        return len(self.paired_places) > 0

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
        """A transmitter's are looked up before sifting, since other bases would hide a copy."""
        if self.unsifted is None:
            self.recall(samples, self.usable, self.is_complex)
        else:
            self.recall(self.unsifted, masks.both_quadratures(self.usable), is_complex=True)

    def recall(self, samples: NDArray[Any], usable: Selection, is_complex: bool) -> None:
        if self.batch.recall and self.batch.recall(samples, usable, is_complex):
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
