"""Alice's end of a closed block."""

import os
import struct
import threading

from alice_service.protocol.hashing import answer_hashing
from common.model.errors import InputError, ProtocolError
from common.model.randomness import RandomBytes
from common.model.reader import Reader
from common.model.report import Notice
from common.model.streams import BlockRecord
from common.protocol.block import Block, BlockEnd, Objections, Roster
from common.protocol.hashing import Step
from common.protocol.journal import Journal
from common.protocol.preamble import parse_json
from common.protocol.records import OBJECTIONS, REPORT, ROSTER, SIZING
from common.protocol.wire import Answer, Request, RequestKind


class AliceBlockEnd(BlockEnd):
    """`random` is for tests, which seed it. No flag or route reaches it."""

    def __init__(self, block: Block, journal: Journal, *, random: RandomBytes = os.urandom) -> None:
        super().__init__(block, journal)
        self._random, self._lock = random, threading.Lock()

    @property
    def final_reply(self) -> bytes | None:
        return Answer.ENDED.carrying(self._final.model_dump_json().encode()) if self._final else None

    def handle(self, message: bytes) -> bytes:
        request = Request.decode(message)
        with self._lock:
            outcome = None if self._final else self._answer(request)
            if isinstance(outcome, bytes):
                return Answer.GRANTED.carrying(outcome)
            if outcome is not None:
                self.journal.put({REPORT: outcome.model_dump_json().encode()})
                self._final = outcome
            return self.final_reply or b""

    def _answer(self, request: Request) -> bytes | BlockRecord:
        if request.kind == RequestKind.FINISH and self.hashing and self.hashing.is_complete:
            return self._report("done")
        if request.kind != RequestKind.SECRET:
            raise ProtocolError(f"a block takes no {request.kind.name} now")
        reader = Reader(request.body)
        (step, index), body = reader.unpack("BI"), bytes(reader.rest())
        if step == Step.ROSTER:
            return self._roster()
        sizes = step == Step.SIZE and self.roster
        outcome = self._size(body) if sizes else answer_hashing(self.hashing, step, index, body, self._random)
        return self._report("failed", outcome) if isinstance(outcome, Notice) else outcome

    def _roster(self) -> bytes:
        if self.roster is None:
            roster = Roster(**dict(self.block.closing), ids=self.usable_ids())
            self.journal.put({ROSTER: roster.model_dump_json().encode()})
            self.roster = roster
        return self.roster.model_dump_json().encode()

    def _size(self, body: bytes) -> bytes | Notice:
        objections = parse_json(Objections, body)
        if self.objections not in (None, objections):
            raise ProtocolError("Bob's objections differ from those that were answered")
        self.objections = objections
        if self.hashing is None:
            try:
                length = struct.pack("<Q", self.assessment.evidence.secret_bits)
            except InputError as error:
                return Notice(code=error.code, message=error.message)
            self.journal.put({OBJECTIONS: body, SIZING: length})
            self.hashing = self._hashing_to(length)
        return struct.pack("<Q", self.hashing.secret_bits)
