"""The digests that a ledger keeps for good, against their definitions."""

import hmac

import numpy as np
import pytest
from xxhash import xxh3_128_hexdigest

from common.kernels.cores import Workers
from common.node.store.digests import Digests
from tests.store.stores import admit, open_store

KEY = bytes(range(32))
VALUES = np.random.default_rng(1).integers(-2000, 2000, 2**21 + 5)


@pytest.mark.parametrize("dtype", [">i2", "<f4", "<f8"])
def test_the_digest_of_samples_depends_on_neither_their_type_nor_the_workers(dtype):
    pieces = np.split(VALUES.astype("<f8"), [2**20, 2**21])
    text = "pieces\0" + "".join(xxh3_128_hexdigest(piece.tobytes()) + "\0" for piece in pieces)
    with Workers(3, "test") as workers:
        found = workers.submit(Digests(KEY).of_samples, VALUES.astype(dtype)).result()
    assert found == hmac.digest(KEY, text.encode(), "sha256")[:16]


def test_the_digest_of_an_upload_covers_its_terms():
    expected = hmac.digest(KEY, b"upload\x00{}\x00dtype='i2'\x0077\x00", "sha256")[:16]
    assert Digests(KEY).of_upload(77, ["{}", "dtype='i2'"]) == expected


@pytest.mark.parametrize(("digest", "chains"), [(None, False), (bytes(16), False), (bytes(32), True)])
def test_only_a_ledger_with_an_earlier_releases_digest_goes_on_with_that_kind(tmp_path, digest, chains):
    store = open_store(tmp_path)
    store.ledger.update(admit(store, "old"), samples_digest=digest)
    store.close()
    store = open_store(tmp_path)
    assert store.has_chained_digests == chains
    store.close()
