"""The messages that come before any frame: the terms of the batch, the estimation pairs and the plan."""

import math
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, ValidationError

from common.kernels.arrays import Floats, Positions
from common.model.batch import Batch
from common.model.calibration import Calibration
from common.model.errors import ProtocolError
from common.model.options import BatchOptions
from common.model.reader import Reader
from common.model.selection import Selection
from common.model.streams import Membership
from common.protocol.wire import MAX_FRAMES
from common.schemes.registry import SCHEMES
from common.schemes.scheme import Scheme

MAX_PAIRS = 1 << 20  # in one reply
MIN_FRAME = 2_000
MAX_FRAME = 1 << 24
MAX_SPAN = 1 << 26  # a frame with the excluded samples inside it

Model = TypeVar("Model", bound=BaseModel)


def parse_json(model: type[Model], text: bytes | memoryview) -> Model:
    try:
        return model.model_validate_json(bytes(text))
    except ValidationError:
        raise ProtocolError(f"a message holds no valid {model.__name__}") from None


class _Header(BaseModel):
    samples: int
    options: BatchOptions
    calibrations: tuple[Calibration, ...] = Field(default=(), max_length=2)
    is_complex: bool = False
    membership: Membership | None = Field(default=None, exclude_if=lambda value: value is None)


@dataclass(frozen=True)
class Terms:
    """Bob opens with his own terms, and Alice answers with those that hold for both."""

    samples: int
    options: BatchOptions
    packed_exclusions: bytes
    calibrations: tuple[Calibration, ...] = ()
    is_complex: bool = False
    membership: Membership | None = None

    @classmethod
    def of(cls, batch: Batch) -> "Terms":
        calibrations = (batch.calibration,) if batch.calibration else ()
        is_complex = batch.samples_per_entry == 2
        return cls(len(batch.samples), batch.options, _compress(batch.excluded), calibrations, is_complex)

    @property
    def samples_per_symbol(self) -> int:
        """2 where a secret is wanted and the eavesdropper meets I and Q together: both are then kept, or neither."""
        is_heterodyne = any(calibration.samples_per_symbol == 2 for calibration in self.calibrations)
        return 2 if is_heterodyne or (self.bounds_eavesdropper and self.is_complex) else 1

    @property
    def bounds_eavesdropper(self) -> bool:
        return bool(self.calibrations) or self.options.eve_bits_per_sample is not None

    def usable(self) -> Selection:
        mask = self.excluded()
        if self.samples_per_symbol == 1 or (mask is None and self.samples % 2 == 0):
            return Selection.all_but(self.samples, mask)
        mask = np.zeros((self.samples + 7) // 8, np.uint8) if mask is None else mask.copy()
        mask[-1] |= self.samples % 2 << (self.samples - 1) % 8
        mask |= (mask & 0x55) << 1 | (mask & 0xAA) >> 1
        return Selection.all_but(self.samples, mask)

    def excluded(self) -> NDArray[np.uint8] | None:
        if not self.packed_exclusions:
            return None
        size = (self.samples + 7) // 8
        try:
            mask = zlib.decompressobj().decompress(self.packed_exclusions, size + 1)
        except zlib.error:
            mask = b""
        if len(mask) != size:
            raise ProtocolError("the mask of excluded samples does not fit the batch")
        return np.frombuffer(mask, np.uint8)

    def joined_with(self, bob: "Terms") -> "Terms":
        bounds = [side.eve_bits_per_sample for side in (self.options, bob.options)]
        bound = max((bound for bound in bounds if bound is not None), default=None)
        hint = self.options.snr or bob.options.snr
        options = self.options.model_copy(update={"snr": hint, "eve_bits_per_sample": bound})
        calibrations = tuple(dict.fromkeys(self.calibrations + bob.calibrations[:1]))
        masks = [mask for mask in (self.excluded(), bob.excluded()) if mask is not None]
        packed = _compress(np.bitwise_or.reduce(masks) if masks else None)
        return Terms(self.samples, options, packed, calibrations, self.is_complex or bob.is_complex)

    def omission_of(self, own: "Terms") -> str | None:
        """What these joint terms leave out of one site's own, if anything."""
        bound, asked = self.options.eve_bits_per_sample, own.options.eve_bits_per_sample
        if (self.samples, self.is_complex or own.is_complex) != (own.samples, self.is_complex):
            return "number or kind of samples"
        if asked is not None and (bound is None or bound < asked):
            return "bound on the eavesdropper"
        if not set(own.calibrations) <= set(self.calibrations):
            return "calibration"
        joint, mask = self.excluded(), own.excluded()
        return "exclusions" if mask is not None and (mask if joint is None else mask & ~joint).any() else None

    def encode(self) -> bytes:
        fields = _Header.model_validate(self, from_attributes=True)
        header = fields.model_dump_json().encode()
        return struct.pack("<H", len(header)) + header + self.packed_exclusions

    @classmethod
    def decode(cls, reader: Reader) -> "Terms":
        header = parse_json(_Header, reader.take(*reader.unpack("H")))
        return cls(
            header.samples,
            header.options,
            bytes(reader.rest()),
            header.calibrations,
            header.is_complex,
            header.membership,
        )


def _compress(mask: NDArray[np.uint8] | None) -> bytes:
    return b"" if mask is None else zlib.compress(mask.tobytes(), 1)


class Pairs(NamedTuple):
    """Samples that Alice gives up for estimation: where they are, and their standardised values."""

    positions: Positions
    values: Floats

    @classmethod
    def merged(cls, rounds: list["Pairs"]) -> "Pairs":
        """In order of position."""
        positions = np.concatenate([part.positions for part in rounds])
        order = np.argsort(positions, kind="stable")
        return cls(positions[order], np.concatenate([part.values for part in rounds])[order])

    def encode(self) -> bytes:
        return self.positions.astype("<u4").tobytes() + self.values.astype("<f4").tobytes()

    @classmethod
    def decode(cls, reader: Reader, count: int, undisclosed: Selection, samples_per_symbol: int = 1) -> "Pairs":
        positions = np.frombuffer(reader.take(4 * count), "<u4").astype(np.int64)
        values = np.frombuffer(reader.take(4 * count), "<f4").astype(np.float32)
        reader.finish()
        in_order = (np.diff(positions) > 0).all() and positions[-1] < undisclosed.size
        whole = samples_per_symbol == 1 or np.array_equal(positions[0::2] ^ 1, positions[1::2])
        if not (in_order and whole and undisclosed.contains(positions).all() and np.isfinite(values).all()):
            raise ProtocolError("the estimation pairs are not valid")
        return cls(positions, values)


class Use(IntEnum):
    """What becomes of a piece of the batch. The other names are the report's reasons for dropping one."""

    FRAME = 0
    NO_CORRELATION = 1
    TOO_SHORT = 2


class Piece(NamedTuple):
    start: int
    stop: int
    use: Use
    information: float  # bits a sample, as the pairs show it


@dataclass(frozen=True)
class Plan:
    """Bob's cut of the whole batch into frames and dropped stretches."""

    scheme: Scheme
    pieces: tuple[Piece, ...]

    @property
    def frames(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.use == Use.FRAME]

    def encode(self) -> bytes:
        pieces = (struct.pack("<IBf", piece.stop, piece.use, piece.information) for piece in self.pieces)
        return bytes([self.scheme.wire_id]) + b"".join(pieces)

    @classmethod
    def decode(cls, body: bytes, undisclosed: Selection, samples_per_symbol: int = 1) -> "Plan":
        reader, start = Reader(body), 0
        (scheme,) = reader.unpack("B")
        pieces: list[Piece] = []
        while reader.remaining and len(pieces) < MAX_FRAMES:
            stop, use, information = reader.unpack("IBf")
            if not (start < stop <= undisclosed.size and start % samples_per_symbol == 0 and use in tuple(Use)):
                raise ProtocolError("a piece of the plan is not valid")
            fits = MIN_FRAME <= undisclosed.count(start, stop) <= MAX_FRAME and stop - start <= MAX_SPAN
            if use == Use.FRAME and not fits:
                raise ProtocolError(f"a frame must hold {MIN_FRAME} to {MAX_FRAME} samples")
            pieces.append(Piece(start, stop, Use(use), check_information(information)))
            start = stop
        if scheme not in SCHEMES or start != undisclosed.size or reader.remaining:
            raise ProtocolError("the plan names no scheme, or does not cover the batch")
        return cls(SCHEMES[scheme], tuple(pieces))


def check_information(bits_per_sample: float) -> float:
    if not (math.isfinite(bits_per_sample) and 0 <= bits_per_sample <= 32):
        raise ProtocolError("a mutual information is out of range")
    return bits_per_sample
