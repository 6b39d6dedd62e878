"""Alice's answers in the stage that turns the key into a secret. Each is recorded before it is returned."""

import hmac
import struct
from dataclasses import dataclass

import numpy as np

from alice_service.protocol.source import Source
from common.model.errors import InputError, ProtocolError
from common.model.randomness import RandomBytes
from common.model.reader import Reader
from common.model.report import Notice
from common.protocol.amplification import POINT_BYTES, Sizing, Step, confirmation_tag
from common.protocol.assessment import assess
from common.protocol.end import End
from common.protocol.records import CONFIRMED, HASHED, SIZING
from common.protocol.verification import TAG_BYTES
from common.secret.statements import AliceMoments, Statements


@dataclass(frozen=True)
class Amplifier:
    end: End
    source: Source
    random: RandomBytes

    def answer(self, body: bytes) -> bytes | Notice:
        """The body of the reply, or the reason why the batch must fail."""
        reader, stage = Reader(body), self.end.amplification
        step, index = reader.unpack("BI")
        if step == Step.SIZE:
            return self._size(bytes(reader.rest()))
        if step == Step.CONFIRM:
            return self._confirm(bytes(reader.rest()))
        reader.finish()
        if step == Step.DISCLOSE and index < len(spans := stage.failed_spans()):
            return self._disclose(*spans[index])
        if step == Step.SEED and index < len(stage.seed_pieces()):
            return self._seed_piece(index)
        if step == Step.HASH and stage.seed_pieces():
            return self._hash()
        raise ProtocolError(f"privacy amplification has no step {step} with index {index} now")

    def _disclose(self, start: int, stop: int) -> bytes:
        positions = start + np.flatnonzero(self.end.undisclosed.flags(start, stop))
        values = self.source.scaling.at(positions, self.source.samples[positions].astype(np.float64))
        return values.astype("<f4").tobytes()

    def _size(self, from_bob: bytes) -> bytes | Notice:
        end, stage = self.end, self.end.amplification
        if len(from_bob) != Statements.sizes(stage.needs_moments)[0]:
            raise ProtocolError("a statement about the samples has the wrong size")
        if stage.sizing is None:
            both = from_bob + self._statement()
            try:
                evidence = assess(end, end.report(), Statements.read(Reader(both), stage.needs_moments)).evidence
            except InputError as error:
                return Notice(code=error.code, message=error.message)
            sizing = Sizing.decode(both + struct.pack("<Q", evidence.secret_bits), stage.needs_moments)
            end.journal.put({SIZING: sizing.record})
            stage.sizing = sizing
        if not stage.sizing.record.startswith(from_bob):
            raise ProtocolError("Bob's statement differs from the one that was answered")
        return stage.sizing.record[len(from_bob) :]

    def _statement(self) -> bytes:
        stage, source = self.end.amplification, self.source
        inspection = stage.inspection(transmits_in="direct")
        findings = inspection.findings(self.end.is_replay, gives_key=True).encode()
        if not stage.needs_moments:
            return findings
        return findings + AliceMoments(*inspection.own_moments(), *source.scaling.scale, source.noise_variance).encode()

    def _seed_piece(self, index: int) -> bytes:
        name = f"secret/seed/{index}"
        piece = self.end.journal.get(name)
        if piece is None:
            piece = self.random(self.end.amplification.seed_pieces()[index])
            self.end.journal.put({name: piece})
        return piece

    def _hash(self) -> bytes:
        stage = self.end.amplification
        if self.end.journal.get(HASHED) is None:
            seed = b"".join(map(self._seed_piece, range(len(stage.seed_pieces()))))
            self.end.journal.put({HASHED: stage.hash_key(seed)})
        return b""

    def _confirm(self, body: bytes) -> bytes | Notice:
        hashed = self.end.journal.get(HASHED)
        if hashed is None or len(body) != POINT_BYTES + TAG_BYTES:
            raise ProtocolError("the confirmation is malformed, or came before the hashing")
        if self.end.journal.get(CONFIRMED) not in (None, body):
            raise ProtocolError("the confirmation differs from the one that was answered")
        if not hmac.compare_digest(confirmation_tag(body[:POINT_BYTES], hashed), body[POINT_BYTES:]):
            return Notice(code="secrets_differ", message="the two ends' secrets differ, so neither is served")
        self.end.journal.put({CONFIRMED: body})
        self.end.amplification.confirmed = True
        return b""
