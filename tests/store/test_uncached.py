"""Direct writes and reads move the same bytes as plain ones."""

import os
from itertools import pairwise

import numpy as np
import pytest

from common.node.store.uncached import BLOCK_BYTES, read_blocks, uncached


@pytest.mark.parametrize("size", [0, 1, BLOCK_BYTES - 1, BLOCK_BYTES, 2 * BLOCK_BYTES + 4097])
@pytest.mark.parametrize("head", [b"", b"off the sector"], ids=["aligned", "refused"])
def test_pieces_of_any_size_arrive_whole(tmp_path, size, head):
    rng = np.random.default_rng(size)
    data = rng.bytes(size)
    cuts = [0, *sorted(rng.integers(0, size + 1, 5)), size]
    with open(tmp_path / "file", "wb") as file:
        os.write(file.fileno(), head)
        uncached(lambda out: [out.write(data[a:b]) for a, b in pairwise(cuts)])(file)
    assert (tmp_path / "file").read_bytes() == head + data
    with open(tmp_path / "file", "rb", buffering=0) as reading:
        reading.seek(len(head))
        assert b"".join(map(bytes, read_blocks(reading))) == data
