import random
from concurrent.futures import ThreadPoolExecutor
from uuid import UUID, uuid4

import pytest

from common.node.store.pool import KeyNotFound, KeyPool, PoolExhausted

SECRET = random.Random(1).randbytes(16 + 2 * 100 * 32)


@pytest.fixture
def pools(tmp_path):
    pair = [KeyPool(tmp_path / role, role) for role in ("alice", "bob")]
    for pool in pair:
        pool.add("first", SECRET)
    yield pair
    for pool in pair:
        pool.close()


def ids(keys):
    return [identifier for identifier, _ in keys]


def test_concurrent_requests_at_both_sites_share_out_the_secret_exactly(pools):
    with ThreadPoolExecutor(8) as threads:
        issued = list(threads.map(lambda turn: pools[turn % 2].issue(5, 32), range(40)))
    assert sorted(key for keys in issued for _, key in keys) == sorted(
        SECRET[start : start + 32] for start in range(16, len(SECRET), 32)
    )
    for turn, keys in reversed(list(enumerate(issued))):
        assert pools[1 - turn % 2].redeem(ids(keys)) == keys
    assert [pool.count(1) for pool in pools] == [0, 0]


def test_keys_of_any_size_are_redeemed_in_any_order(pools):
    alice, bob = pools
    keys = [key for size in (1, 7, 2000, 33, 960) for key in bob.issue(1, size)]
    assert [len(key) for _, key in keys] == [1, 7, 2000, 33, 960]
    random.Random(2).shuffle(keys)
    assert alice.redeem(ids(keys)) == keys


def test_a_request_that_fails_takes_nothing(pools):
    alice, bob = pools
    with pytest.raises(PoolExhausted, match="holds 100 keys of 256 bits"):
        alice.issue(101, 32)
    keys = alice.issue(100, 32)
    good = keys[0][0]
    for bad in (uuid4(), good, *(UUID(int=good.int ^ 1 << bit) for bit in range(128))):
        with pytest.raises(KeyNotFound):
            bob.redeem([good, bad])
    assert bob.redeem(ids(keys)) == keys


def test_a_key_is_erased_and_stays_gone_after_a_restart(pools, tmp_path):
    keys = pools[0].issue(40, 32)
    pools[1].redeem(ids(keys))
    stored = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    assert SECRET[-32:] in stored
    assert not any(key in stored for _, key in keys)
    for role, left in (("alice", 60), ("bob", 100)):
        reopened = KeyPool(tmp_path / role, role)
        reopened.add("first", SECRET)
        assert reopened.count(32) == left
        with pytest.raises(KeyNotFound):
            reopened.redeem(ids(keys[:1]))
        reopened.close()
        assert (tmp_path / role).stat().st_mode & 0o777 == 0o600
