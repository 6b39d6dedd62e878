"""What Alice has made public about one frame, level by level."""

from dataclasses import dataclass, field

import numpy as np

from common.coding import block_bch
from common.coding.ldpc import Code
from common.kernels import bits
from common.kernels.bits import Words
from common.model.reader import Reader
from common.protocol.account import FrameAccount
from common.protocol.frames import Ask, Opening, Want


def _no_words() -> Words:
    return np.zeros(0, np.uint32)


@dataclass
class PublishedLevel:
    plane: Words | None = None
    code: Code | None = None
    syndrome: Words = field(default_factory=_no_words)
    extension: Words = field(default_factory=_no_words)
    plane_sums: Words = field(default_factory=_no_words)
    core_sums: Words = field(default_factory=_no_words)
    block_sums: Words = field(default_factory=_no_words)


def opened_levels(opening: Opening) -> list[PublishedLevel]:
    disclosed = [PublishedLevel(plane) for plane in opening.planes]
    return disclosed + [PublishedLevel() for _ in range(opening.levels - len(disclosed))]


def receive(levels: list[PublishedLevel], account: FrameAccount, asks: list[Ask], reply: Reader) -> None:
    """Count Alice's answer to `asks`, and file it under its levels."""
    for ask in asks:
        size = account.count(ask)
        words, level = reply.words(size), levels[ask.level]
        if ask.want == Want.PLANE:
            level.plane = words
        elif ask.want == Want.SYNDROME:
            level.code, level.syndrome = account.code(ask.level), words
        elif ask.want == Want.EXTENSION:
            level.extension = np.concatenate([level.extension, words])
        elif ask.want == Want.BLOCK_SUMS:
            level.block_sums = _unpack_sums(words, size, size // block_bch.CHECKS)
        elif ask.want == Want.PLANE_SUMS:
            level.plane_sums = np.concatenate([level.plane_sums, _unpack_sums(words, size, ask.amount)])
        else:
            level.core_sums = np.concatenate([level.core_sums, _unpack_sums(words, size, ask.amount)])
    reply.finish()


def pack_sums(sums: Words, size: int) -> Words:
    """Power sums end to end, in `size` bits."""
    width = size // len(sums)
    whole = sum(value << index * width for index, value in enumerate(sums.tolist()))
    return bits.from_bytes(whole.to_bytes((size + 7) // 8, "little"), size)


def _unpack_sums(words: Words, size: int, count: int) -> Words:
    whole, width = int.from_bytes(words.tobytes(), "little"), size // count
    return np.array([whole >> start & (1 << width) - 1 for start in range(0, size, width)], np.uint32)
