"""Alice's reply to an alignment: the exclusions, joined anew, and what she makes of the bases."""

import numpy as np
from numpy.typing import NDArray

from alice_service.protocol.source import pick_positions
from common.model import masks
from common.model.randomness import RandomBytes
from common.model.reader import Reader
from common.model.selection import Selection
from common.protocol.alignment import Alignment
from common.protocol.end import End
from common.protocol.preamble import Terms, compressed, joined
from common.protocol.records import exchange_names
from common.protocol.wire import Request
from common.signal.bases import Fault, fault_of

_CHUNK = 1 << 22


def reply_to(end: End, alignment: Alignment, random: RandomBytes) -> bytes:
    opening = Request.decode(end.key_record(exchange_names(None, 0)[0]))
    bobs = Terms.decode(Reader(opening.body)).matching(end.terms).excluded()
    mask, fault = joined(end.own_terms.excluded(), alignment.moved_mask(bobs)), Fault.NONE
    if end.sifting and end.amplification.is_wanted:
        bases, usable = end.sifting.aligned(alignment), Selection.all_but(alignment.size, mask)
        fault = fault_of(bases, usable)
        if not fault:
            surplus = _surplus(bases, usable.without(end.paired_places), random)
            mask = masks.mask_of(usable.without(surplus))
    return bytes([fault]) + compressed(mask)


def _surplus(bases: NDArray[np.uint8], undisclosed: Selection, random: RandomBytes) -> NDArray[np.int64]:
    """Samples of the commoner basis, drawn at random, without which the two are equally common.

    The eavesdropper's information on one quadrature follows the noise in the other, so the two must weigh alike.
    """
    chunks = (bases[start : start + _CHUNK] for start in range(0, len(bases), _CHUNK))
    is_q = np.concatenate([np.packbits(chunk, bitorder="little") for chunk in chunks])
    left_out = masks.mask_of(undisclosed)
    of_each = (Selection.all_but(undisclosed.size, left_out | other) for other in (is_q, ~is_q))
    rarer, commoner = sorted(of_each, key=lambda selection: selection.total)
    return pick_positions(commoner, commoner.total - rarer.total, random)
