"""What the handshake compares, so that two releases never build different codes in silence."""

import hashlib
from functools import cache

PROTOCOL_VERSION = 2
SAME_KEYS_AS_VERSION = 1  # which differs only where a secret is wanted, so that its other batches can go on
MAX_MESSAGE_BYTES = 40 << 20

_PROBE_BITS = 40_000


@cache
def code_digest() -> str:
    """A digest of every shipped base matrix, and of what the lifting and BCH code make of a probe."""
    import numpy as np

    from common.coding import bch, lifting
    from common.coding.catalogue import families
    from common.schemes.paper.rows import paper_rows, rows_text

    digest = hashlib.sha256()
    for family in families():
        shape = (family.name, family.punctured, family.period, family.core.shape, len(family.soft))
        digest.update(repr(shape).encode())
        for rows in (family.core, family.soft, family.extension):
            digest.update(rows.tobytes())
    irregular = paper_rows()[0].code(2, 2_000).family
    digest.update(rows_text().encode() + irregular.core.tobytes() + irregular.extension.tobytes())
    row_start, column = lifting.spread(np.full((3, 5), 2, np.uint8), np.full(3, 4, np.int32), 4, 20)
    shift = lifting.choose_shifts(row_start, column, 20, 64)
    probe = np.frombuffer(hashlib.shake_128().digest(_PROBE_BITS // 8), np.uint8).copy()
    for part in (column, shift, bch.power_sums(probe, _PROBE_BITS, 0, 2)):
        digest.update(part.astype("<u4").tobytes())
    return digest.hexdigest()
