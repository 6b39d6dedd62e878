"""The stage between the last frame and the end of a batch, which turns the key into a secret.

Its leak has a fixed size and counts from the moment when the last frame closes, so no crash can lose any of it.
"""

from __future__ import annotations

import struct
import weakref
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.poly1305 import Poly1305

from common.kernels.bits import word_count
from common.model.calibration import Direction
from common.model.errors import ProtocolError
from common.model.reader import Reader
from common.model.report import Notice, Report
from common.protocol.account import FrameAccount
from common.protocol.assessment import assess
from common.protocol.records import CONFIRMED, SIZING
from common.protocol.state import BatchState
from common.protocol.verification import TAG_BYTES
from common.protocol.wire import Request, RequestKind
from common.secret.finite_size import EPSILON
from common.secret.inspection import Inspection
from common.secret.statements import Statements
from common.secret.toeplitz import seed_bits, toeplitz_hash
from common.signal.constellation import Constellation

SEED_PIECE_BYTES = 4 << 20
DISCLOSED_SPAN = 1 << 20
POINT_BYTES = 16  # the public half of the confirmation's key


class Step(IntEnum):
    DISCLOSE = 1  # one span of a failed frame's samples
    SIZE = 2  # Bob's statement, for Alice's and the length
    SEED = 3  # one piece of the Toeplitz seed
    HASH = 4  # Alice hashes while Bob does
    CONFIRM = 5  # Bob's tag of his secret, which Alice compares with her own

    def request(self, index: int = 0, body: bytes = b"") -> bytes:
        return Request(RequestKind.SECRET, 0, 0, struct.pack("<BI", self, index) + body).encode()


class Sizing(NamedTuple):
    """Floating-point results may differ between the sites, so the length itself is sent.

    `record` is Bob's request and Alice's reply, end to end.
    """

    statements: Statements
    secret_bits: int
    record: bytes

    @classmethod
    def decode(cls, record: bytes, with_moments: bool) -> Sizing:
        reader = Reader(record)
        statements = Statements.read(reader, with_moments)
        (secret_bits,) = reader.unpack("Q")
        reader.finish()
        if secret_bits % 8:
            raise ProtocolError("a secret has whole bytes")
        return cls(statements, secret_bits, record)


class Amplification:
    """What both ends know of the stage."""

    def __init__(self, state: BatchState) -> None:
        self._state: BatchState = weakref.proxy(state)  # a cycle would keep the key in memory until a collection
        record = state.journal.get(SIZING)
        self.sizing = Sizing.decode(record, self.needs_moments) if record else None
        self.confirmed = state.journal.get(CONFIRMED) is not None

    @property
    def is_wanted(self) -> bool:
        return self._state.options.eve_bits_per_sample is not None or self.needs_moments

    @property
    def needs_moments(self) -> bool:
        return bool(self._state.calibrations)

    @property
    def is_due(self) -> bool:
        """Whether the batch has reached this stage."""
        states = [account.state for account in list(self._state.accounts.values())]
        return (
            self.is_wanted and len(states) == len(self._state.frames) and "open" not in states and "verified" in states
        )

    @property
    def is_complete(self) -> bool:
        return self.sizing is not None and (self.confirmed or not self.sizing.secret_bits)

    def lacks_gaussian_modulation(self, transmits_in: Direction) -> bool:
        """Whether a calibration names this site as the transmitter, and a glance shows a constellation."""
        state = self._state
        transmits = any(calibration.direction == transmits_in for calibration in state.calibrations)
        return transmits and Constellation.of(state.batch.samples, state.usable).is_discrete

    def inspection(self, transmits_in: Direction) -> Inspection:
        state = self._state
        receiving = [calibration for calibration in state.calibrations if calibration.direction != transmits_in]
        transmitting = [calibration for calibration in state.calibrations if calibration.direction == transmits_in]
        return Inspection(state.framed(), state.usable, state.is_complex, receiving, transmitting)

    def failed_spans(self) -> list[tuple[int, int]]:
        """Where Alice discloses her samples, so that a calibration's moments cover every frame."""
        state = self._state
        failed = (piece for frame, piece in enumerate(state.frames) if state.accounts[frame].state == "failed")
        return [
            (start, min(start + DISCLOSED_SPAN, piece.stop))
            for piece in (failed if self.needs_moments else ())
            for start in range(piece.start, piece.stop, DISCLOSED_SPAN)
        ]

    def count(self, report: Report) -> None:
        """Add the stage's leak. Which spans and seed pieces Bob asks for follows from what is public already."""
        if not self.is_due:
            return
        bob_bytes, alice_bytes = Statements.sizes(self.needs_moments)
        report.leak.feedback += 8 * bob_bytes
        report.leak.parameters += 8 * alice_bytes + 64
        report.leak.verification += 8 * TAG_BYTES
        report.discarded_leak_bits += 32 * sum(self._state.undisclosed.count(*span) for span in self.failed_spans())
        report.masked_bits += 8 * sum(self.seed_pieces())

    def describe(self, report: Report) -> Report:
        """Fill in the secret's fields of a report that is otherwise whole."""
        if report.state != "done":
            return report
        if not self.is_wanted and self._state.options.delivery == "etsi":
            text = "delivery is etsi, but neither site gave eve_bits_per_sample or a calibration: there is no secret"
            report.warnings.append(Notice(code="no_secret_bound", message=text))
        if self.sizing is None or not self.is_complete:
            return report
        assessment = assess(self._state, report, self.sizing.statements)
        report.secret_bits, report.secret_terms = self.sizing.secret_bits, assessment.evidence.terms
        report.epsilon, report.delivery = EPSILON, self._state.options.delivery
        report.channel, report.calibration = assessment.channel, assessment.calibration or report.calibration
        report.warnings.extend(assessment.evidence.obstacles)
        return report

    def seed_pieces(self) -> list[int]:
        """The size of each, in bytes."""
        if self.sizing is None or not self.sizing.secret_bits:
            return []
        total = (seed_bits(self._input_bits(), self._output_bits()) + 7) // 8
        return [min(SEED_PIECE_BYTES, total - start) for start in range(0, total, SEED_PIECE_BYTES)]

    def hash_key(self, seed: bytes) -> bytes:
        """The secret, and after it the pad that hides its tag."""
        key = np.frombuffer(b"".join(self._hidden_planes()), np.uint8)
        return toeplitz_hash(key, self._input_bits(), np.frombuffer(seed, np.uint8), self._output_bits()).tobytes()

    def _verified(self) -> list[FrameAccount]:
        return [self._state.accounts[frame] for frame in self._state.verified_frames()]

    def _hidden_planes(self) -> Iterator[bytes]:
        for frame, account in zip(self._state.verified_frames(), self._verified(), strict=True):
            for plane, level in zip(self._state.planes(frame), account.levels, strict=True):
                if not level.disclosed:
                    yield plane.astype("<u4", copy=False).tobytes()

    def _input_bits(self) -> int:
        hidden = ((len(each.levels) - each.disclosed_levels) * word_count(each.samples) for each in self._verified())
        return 32 * sum(hidden)

    def _output_bits(self) -> int:
        assert self.sizing is not None
        return self.sizing.secret_bits + 8 * TAG_BYTES


def confirmation_tag(point: bytes, hashed: bytes) -> bytes:
    """Poly1305 adds the second half of its key to the tag. That half is the pad, so the tag says nothing."""
    return Poly1305.generate_tag(point + hashed[-TAG_BYTES:], hashed[:-TAG_BYTES])
